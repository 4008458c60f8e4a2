// Compares what the tellers were told with what the databases hold.
#pragma once

#include <algorithm>
#include <fstream>
#include <map>
#include <set>
#include <sstream>

#include "tests/faults/soak/transfer.hpp"

namespace flextx::test {

class Auditor {
 public:
  using Answers = std::map<std::int64_t, Answer>;

  Auditor(const Bank& bank, unsigned seed) : bank_(bank), seed_(seed) {}

  // Takes in the tellers' new lines. Throws if a snapshot had wrong totals.
  void catch_up() {
    catch_up_with_totals();
    std::ifstream journal(bank_.scratch() / journal_file);
    journal.seekg(read_to_);
    for (std::string line; std::getline(journal, line) && !journal.eof(); read_to_ = journal.tellg()) {
      std::string teller;
      std::int64_t id = 0;
      char letter = 0;
      if (!(std::istringstream(line) >> teller >> id >> letter))
        throw std::runtime_error("bad line: " + line);
      const Answer answer = answers_[id] = static_cast<Answer>(letter);
      if (answer == Answer::committed && Transfer(seed_, id).engines == all_engines) ++full_commits_[teller];
    }
  }

  // How often the teller has committed on every engine at once.
  int full_commits(const std::string& teller) { return full_commits_[teller]; }
  int exact_totals(const std::string& teller) { return exact_totals_[teller]; }
  const Answers& answers() const { return answers_; }
  std::ptrdiff_t count(Answer answer) const {
    return std::ranges::count(answers_, answer, &Answers::value_type::second);
  }

  // Empty if all is well. It reads the databases one by one, so it can be trusted only while nothing moves.
  std::vector<std::string> violations() {
    catch_up();
    return violations_in(bank_.databases(), answers_);
  }

  // The same for a copy of the books, which must have the commits among the answers that came before it.
  std::vector<std::string> violations_in(const std::deque<Database>& databases,
                                         const Answers& earlier) const {
    std::vector<std::string> found;
    Holders holders;
    for (const auto& [id, answer] : earlier) holders[id];
    for (const Database& database : databases) {
      if (!database.prepared().empty())
        found.push_back(to_string(database.engine()) + " has prepared branches");
      if (has_locks(database))
        found.push_back(to_string(database.engine()) + " has accounts that stay locked");
      if (!balances_follow(database, holders))
        found.push_back(to_string(database.engine()) + " has balances that its transfers do not explain");
    }
    for (const auto& [id, engines] : holders) {
      std::string fault = fault_of(Transfer(seed_, id), engines);
      if (fault.empty()) continue;
      for (const Engine engine : engines) fault += "; it is in " + to_string(engine);
      found.push_back("transfer " + std::to_string(id) + " " + fault);
    }
    return found;
  }

 private:
  using Holders = std::map<std::int64_t, std::vector<Engine>>;

  void catch_up_with_totals() {
    std::ifstream totals(bank_.scratch() / totals_file);
    totals.seekg(totals_read_to_);
    for (std::string line; std::getline(totals, line) && !totals.eof(); totals_read_to_ = totals.tellg()) {
      if (!line.ends_with(' ')) throw std::runtime_error("a snapshot is not exact: " + line);
      ++exact_totals_[line.substr(0, line.size() - 1)];
    }
  }

  static bool has_locks(const Database& database) {
    return !database.connect().succeeds(database.engine() == Engine::sqlite
                                            ? "BEGIN IMMEDIATE; ROLLBACK"
                                            : "SELECT id FROM accounts FOR UPDATE NOWAIT");
  }

  bool balances_follow(const Database& database, Holders& holders) const {
    std::vector<std::int64_t> due(Bank::accounts, Bank::opening_balance);
    for (const auto& row : database.query("SELECT id FROM transfers")) {
      const Transfer transfer(seed_, std::stoll(row[0]));
      due.at(static_cast<std::size_t>(transfer.from - 1)) -= transfer.amount;
      due.at(static_cast<std::size_t>(transfer.to - 1)) += transfer.amount;
      holders[transfer.id].push_back(database.engine());
    }
    return std::ranges::equal(database.query("SELECT balance FROM accounts ORDER BY id"), due, {},
                              [](const auto& row) { return std::stoll(row[0]); });
  }

  std::string fault_of(const Transfer& transfer, const std::vector<Engine>& holders) const {
    const bool kept = !holders.empty();
    if (kept && holders != transfer.engines) return "is split";
    if (kept && transfer.abandoned) return "was never asked to commit";
    const auto answer = answers_.find(transfer.id);
    if (answer == answers_.end()) return "";  // its teller was killed first
    if (answer->second == Answer::committed && !kept) return "was acknowledged and is lost";
    if (answer->second == Answer::rolled_back && kept) return "was reported as rolled back";
    // Only the lost reply to a one-phase commit, or a log out of reach, leaves flextx without an answer.
    if (answer->second == Answer::unknown && transfer.engines.size() > 1 && !bank_.protocols().log_host)
      return "was reported as unknown";
    return "";
  }

  const Bank& bank_;
  const unsigned seed_;
  std::streampos read_to_ = 0;
  std::streampos totals_read_to_ = 0;
  Answers answers_;
  std::map<std::string, int> full_commits_;
  std::map<std::string, int> exact_totals_;
};

}  // namespace flextx::test
