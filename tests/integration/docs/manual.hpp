// README.md and docs/, as they are when the test runs.
#pragma once

#include <filesystem>
#include <map>
#include <set>
#include <string>
#include <vector>

namespace flextx::test {

inline const std::filesystem::path checkout = FLEXTX_SOURCE_DIR;

// A block of code.
struct Sample {
  std::string page;
  int line;  // of its first line of code
  std::string heading;
  std::string lead;  // the prose since the previous sample
  std::string language;
  std::string text;

  std::string place() const { return page + ":" + std::to_string(line); }
};

struct Page {
  std::string prose;
  std::set<std::string> anchors;
  std::vector<Sample> samples;
};

// By their paths from the top of the checkout.
const std::map<std::string, Page>& manual();
// Throws if there is none.
std::vector<Sample> samples_in(const std::string& language);

std::vector<std::string> lines_of(const std::string& text);
bool contains(const std::string& text, const std::string& pattern);
// The first group of each match.
std::vector<std::string> matches(const std::string& text, const std::string& pattern);
std::string replaced(const std::string& text, const std::string& pattern, const std::string& replacement);

}  // namespace flextx::test
