#pragma once

#include <deque>

#include "tests/integration/docs/manual.hpp"
#include "tests/support/scratch.hpp"

namespace flextx::test {

// The sections of a page that one test follows. Define it at namespace scope, so that every process knows
// which samples have a test.
class Passage {
 public:
  Passage(std::string page, std::set<std::string> headings);

  std::deque<Sample> samples() const;
  static bool any_has(const Sample& sample);

 private:
  bool has(const Sample& sample) const { return sample.page == page_ && headings_.contains(sample.heading); }
  static std::vector<Passage>& all();

  std::string page_;
  std::set<std::string> headings_;
};

// A shell whose home is a scratch directory, and which finds flextx where it was built.
class Shell {
 public:
  Shell();

  // Returns all that the script printed. `failures` are the exit statuses other than 0 that its commands
  // must have, in order.
  std::string run(const std::string& script, const std::vector<int>& failures = {});
  void write(const std::string& name, const std::string& text) const;
  const std::filesystem::path& directory() const { return directory_; }

 private:
  Scratch home_;
  std::filesystem::path directory_ = home_.path();
};

// Takes the samples of a passage in order. The test fails if it leaves one out.
class Reader {
 public:
  explicit Reader(const Passage& passage) : left_(passage.samples()) {}
  ~Reader();
  Reader(const Reader&) = delete;
  Reader& operator=(const Reader&) = delete;

  Sample take(const std::string& language);
  // Under the name that the text before the sample gives.
  void save(const std::string& language) { save(take(language)); }
  void save(const Sample& sample) const;
  // As Shell::run.
  std::string run(const std::vector<int>& failures = {}) { return run(take("sh"), failures); }
  std::string run(const Sample& sample, const std::vector<int>& failures = {});
  // The next sample must be how that output ends, apart from ids and ages.
  void sees(const std::string& output);

  Shell shell;

 private:
  std::deque<Sample> left_;
};

}  // namespace flextx::test
