#pragma once

#include <boost/algorithm/string/replace.hpp>

#include "tests/support/bank.hpp"

namespace flextx::test {

// The bank's configuration, with new databases and a new directory for its log.
class Replacement {
 public:
  explicit Replacement(const Bank& bank) {
    std::string text = read_file(bank.config());
    for (const Database& original : bank.databases())
      boost::replace_first(text, original.url(), databases_.emplace_back(original.engine()).url());
    scratch_.write("flextx.toml", text);
  }

  std::string config() const { return scratch_ / "flextx.toml"; }
  const std::deque<Database>& databases() const { return databases_; }
  Ran restore(const std::string& backup) const { return run_cli({"restore", backup, "--config", config()}); }

 private:
  Scratch scratch_;
  std::deque<Database> databases_;
};

}  // namespace flextx::test
