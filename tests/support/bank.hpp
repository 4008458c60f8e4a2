#pragma once

#include <algorithm>
#include <deque>
#include <optional>
#include <string>
#include <vector>

#include "tests/support/database.hpp"

namespace flextx::test {

inline const std::vector<Engine> all_engines{Engine::postgres, Engine::mysql, Engine::sqlite};

// How a bank commits. By default it has a log directory, and every database prepares.
struct Protocols {
  std::optional<Engine> log_host;
  std::vector<Engine> logical;

  bool is_logical(Engine engine) const { return std::ranges::count(logical, engine) > 0; }
};

std::ostream& operator<<(std::ostream& out, const Protocols& protocols);

// Databases that each keep a copy of the same accounts, and a configuration that joins them. FLEXTX_CONFIG
// names it for as long as this lives. Each resource is named after its engine.
//
//   accounts (id, balance)   numbered from 1, each with the opening balance
//   transfers (id)           for a test to note which of its transactions each database has kept
class Bank {
 public:
  static constexpr int accounts = 64;
  static constexpr std::int64_t opening_balance = 100;

  // `more` goes at the end of the configuration.
  explicit Bank(const std::vector<Engine>& engines = all_engines, const std::string& more = "",
                Protocols protocols = {});
  // Ends the calling thread's TX work, if a failed test has left any.
  ~Bank();

  Database& operator[](Engine engine);
  const std::deque<Database>& databases() const { return databases_; }
  const Scratch& scratch() const { return scratch_; }
  std::filesystem::path config() const { return scratch_ / "flextx.toml"; }
  std::filesystem::path log_directory() const { return scratch_ / "log"; }

  // Writes the configuration anew with these [resources.*] tables, and whatever follows them.
  void configure(const std::string& resources) const;
  // The same with every database, and other protocols.
  void switch_to(Protocols protocols, const std::string& more = "");
  // For a further manager of the same databases.
  std::filesystem::path write_config(const std::string& name, const Protocols& protocols) const;
  const Protocols& protocols() const { return protocols_; }
  static std::string resource(const std::string& name, const std::string& url);

  static std::string deposit_sql(std::int64_t amount, int account = 1);
  // On every engine, through the calling thread's TX connections.
  void deposit(std::int64_t amount, int account = 1) const;

  // What each database has committed, in the order of the engines.
  std::vector<std::int64_t> balances(int account = 1) const;
  std::vector<std::int64_t> everywhere(std::int64_t balance) const;
  std::size_t prepared_count() const;
  // The files of runs that are alive, or have left decisions.
  std::vector<std::filesystem::path> run_paths() const;
  std::size_t run_files() const { return run_paths().size(); }
  // Of either kind of log.
  std::size_t run_count() const;
  // What either kind of log has besides its identity, its keys and its summaries of plans, and the markers of
  // logical branches.
  std::vector<std::string> leftovers() const;

 private:
  std::string all_resources(const Protocols& protocols) const;

  Protocols protocols_;
  std::string manager_ = unique_name();
  Scratch scratch_;
  std::deque<Database> databases_;
  Variable variable_{"FLEXTX_CONFIG", config()};
};

}  // namespace flextx::test
