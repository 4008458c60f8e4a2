#include "tests/integration/docs/manual.hpp"

#include <algorithm>
#include <cctype>
#include <regex>
#include <sstream>

#include "tests/support/scratch.hpp"

namespace flextx::test {
namespace {

// As GitHub makes them.
void add_anchor(std::set<std::string>& anchors, const std::string& heading) {
  std::string anchor;
  for (const char letter : replaced(heading, R"([^-\w ])", ""))
    anchor += letter == ' ' ? '-' : static_cast<char>(std::tolower(letter));
  std::string unique = anchor;
  for (int count = 1; !anchors.insert(unique).second; ++count) unique = anchor + "-" + std::to_string(count);
}

Page read_page(const std::string& name) {
  static const std::regex fence("([-*>. 0-9]*)(```+|~~~+) *(.*)");  // also in a list or a quotation
  static const std::regex title("#+ (.*)");
  const std::vector<std::string> lines = lines_of(read_file(checkout / name));
  Page page;
  std::string heading, lead;
  for (std::size_t at = 0; at < lines.size(); ++at) {
    const std::string& line = lines[at];
    const int number = static_cast<int>(at) + 1;
    std::smatch parts;
    if (std::regex_match(line, parts, fence)) {
      Sample sample{name, number + 1, heading, lead, parts[3]};
      for (++at; at < lines.size() && !lines[at].ends_with(parts.str(2)); ++at)
        sample.text += lines[at].substr(std::min(parts.str(1).size(), lines[at].size())) + '\n';
      if (at == lines.size()) throw std::runtime_error(sample.place() + ": the block is never closed");
      page.samples.push_back(sample);
      lead.clear();
    } else if (at > 0 && lines[at - 1].empty() && (line.starts_with("    ") || line.starts_with('\t'))) {
      page.samples.push_back({name, number, heading, lead, "", line});  // Indented code has no language.
    } else {
      if (std::regex_match(line, parts, title)) {
        heading = parts[1];
        add_anchor(page.anchors, heading);
      }
      lead += line + '\n';
      page.prose += line + '\n';
    }
  }
  return page;
}

}  // namespace

const std::map<std::string, Page>& manual() {
  static const auto pages = [] {
    std::map<std::string, Page> all{{"README.md", read_page("README.md")}};
    for (const auto& file : std::filesystem::recursive_directory_iterator(checkout / "docs")) {
      const std::string name = file.path().lexically_relative(checkout);
      if (name.ends_with(".md")) all[name] = read_page(name);
    }
    return all;
  }();
  return pages;
}

std::vector<Sample> samples_in(const std::string& language) {
  std::vector<Sample> found;
  for (const auto& [name, page] : manual()) {
    for (const Sample& sample : page.samples) {
      if (sample.language == language) found.push_back(sample);
    }
  }
  if (found.empty()) throw std::runtime_error("the manual has no sample in " + language);
  return found;
}

std::vector<std::string> lines_of(const std::string& text) {
  std::vector<std::string> lines;
  std::istringstream in(text);
  for (std::string line; std::getline(in, line);) lines.push_back(line);
  return lines;
}

bool contains(const std::string& text, const std::string& pattern) {
  return std::regex_search(text, std::regex(pattern));
}

std::vector<std::string> matches(const std::string& text, const std::string& pattern) {
  const std::regex expression(pattern);
  return {std::sregex_token_iterator(text.begin(), text.end(), expression, 1), std::sregex_token_iterator()};
}

std::string replaced(const std::string& text, const std::string& pattern, const std::string& replacement) {
  return std::regex_replace(text, std::regex(pattern), replacement);
}

}  // namespace flextx::test
