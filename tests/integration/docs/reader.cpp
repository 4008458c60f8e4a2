#include "tests/integration/docs/reader.hpp"

#include <algorithm>

#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {

Passage::Passage(std::string page, std::set<std::string> headings)
    : page_(std::move(page)), headings_(std::move(headings)) {
  all().push_back(*this);
}

std::vector<Passage>& Passage::all() {
  static std::vector<Passage> passages;
  return passages;
}

std::deque<Sample> Passage::samples() const {
  std::deque<Sample> found;
  for (const Sample& sample : manual().at(page_).samples) {
    if (has(sample)) found.push_back(sample);
  }
  for (const std::string& heading : headings_) {
    INFO(page_ << " must have a sample under the heading '" << heading << "'");
    REQUIRE(std::ranges::count(found, heading, &Sample::heading) > 0);
  }
  return found;
}

bool Passage::any_has(const Sample& sample) {
  return std::ranges::any_of(all(), [&](const Passage& passage) { return passage.has(sample); });
}

Shell::Shell() {
  // What the samples use of a built checkout.
  std::filesystem::create_directories(home_ / "checkout/build/examples");
  std::filesystem::copy(FLEXTX_FUSE, home_ / "checkout/build/examples");
  std::filesystem::copy(checkout / "examples", home_ / "checkout/examples",
                        std::filesystem::copy_options::recursive);
}

std::string Shell::run(const std::string& script, const std::vector<int>& failures) {
  // The DEBUG trap sees each status, also the one before an &&, which ERR would miss.
  const std::string prelude = R"(exec 2>&1 </dev/null 3>"$1/.failures"
    cd "$2" || exit
    export HOME=$1 TMPDIR=$1 PATH=${3%/*}:$PATH PKG_CONFIG_PATH=$4:$PKG_CONFIG_PATH
    unset FLEXTX_CONFIG
    set -o pipefail
    trap 'status=$?; ((status == 0)) || echo $status >&3' DEBUG
  )";
  const Ran ran = test::run({"bash", "-c", prelude + script + "\npwd >~/.directory", "bash", home_.path(),
                             directory_, FLEXTX_CLI, FLEXTX_PKG_CONFIG_PATH});
  INFO(script << '\n' << ran.output << ran.errors);
  REQUIRE(ran.status == 0);
  std::vector<int> statuses;
  for (const std::string& line : lines_of(read_file(home_ / ".failures")))
    statuses.push_back(std::stoi(line));
  REQUIRE(statuses == failures);
  directory_ = lines_of(read_file(home_ / ".directory")).at(0);
  return ran.output;
}

void Shell::write(const std::string& name, const std::string& text) const {
  home_.write(directory_.lexically_relative(home_.path()) / name, text);
}

Reader::~Reader() {
  if (std::uncaught_exceptions() > 0) return;
  for (const Sample& sample : left_) FAIL_CHECK(sample.place() << ": the test of this passage leaves it out");
}

Sample Reader::take(const std::string& language) {
  REQUIRE_FALSE(left_.empty());
  Sample sample = left_.front();
  left_.pop_front();
  INFO(sample.place());
  REQUIRE(sample.language == language);
  return sample;
}

void Reader::save(const Sample& sample) const {
  const auto names = matches(sample.lead, R"((?:as|in)\s`(\w+\.)" + sample.language + ")`");
  INFO(sample.place() << ": the text before it must say what to save it as");
  REQUIRE_FALSE(names.empty());
  shell.write(names.back(), sample.text);
}

std::string Reader::run(const Sample& sample, const std::vector<int>& failures) {
  const std::string script = replaced(sample.text, " /tmp/", " ~/");
  INFO(sample.place());
  // A sample that has been edited to install something, or to use an absolute path, must not be run.
  REQUIRE_FALSE(contains(script, R"(\b(sudo|apt|install|docker|systemctl)\b|\./dev|[\s=<>]/\w)"));
  return shell.run(script, failures);
}

void Reader::sees(const std::string& output) {
  const auto steady = [](const std::string& text) {
    return replaced(text, R"([-0-9a-f]{36}\.\d+|\b\d+ s\b)", "*");
  };
  const Sample sample = take("text");
  INFO(sample.place());
  CHECK_THAT(steady(output), Catch::Matchers::EndsWith(steady(sample.text)));
}

}  // namespace flextx::test
