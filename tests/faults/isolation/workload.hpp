// The application: it appends to lists and reads them until it is killed, and notes what it saw.
#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <flextx/flextx.hpp>
#include <mutex>
#include <random>
#include <thread>

#include "tests/faults/isolation/history.hpp"
#include "tests/support/bank.hpp"

namespace flextx::test {

// Beside the configuration.
inline constexpr const char* journal_file = "journal";    // Attempts, of which an id's last line counts
inline constexpr const char* failures_file = "failures";  // why those that failed did so

// Each database has `lists (id, items)`, with enough rows for PostgreSQL to use the index. A list's key is
// its row's id, which no other database has.
inline constexpr int lists_per_engine = 10'000;
inline Key first_key(Engine engine) { return static_cast<int>(engine) * lists_per_engine; }
inline Engine engine_of(Key key) { return static_cast<Engine>(key / lists_per_engine); }

class Workload {
 public:
  // The level is default, local (each database serializable by itself), serializable or snapshot.
  Workload(const std::filesystem::path& config, std::vector<Engine> engines, const std::string& level,
           bool only_lone_writers, unsigned seed)
      : directory_(config.parent_path()),
        config_("FLEXTX_CONFIG", config),
        engines_(std::move(engines)),
        only_lone_writers_(only_lone_writers),
        seed_(seed) {
    if (level == "serializable") options_.isolation = Isolation::serializable;
    if (level == "snapshot") options_.isolation = Isolation::snapshot;
    for (const Engine engine : engines_) {
      if (level == "local") options_.isolation_of[to_string(engine)] = Isolation::serializable;
    }
  }

  [[noreturn]] void work() {
    constexpr int threads = 3;
    while (!manager_) {
      try {
        manager_.emplace();
      } catch (const Error& error) {
        note_failure(error);
      }
    }
    for (int more = is_snapshot() ? 0 : threads - 1; more > 0; --more)
      std::thread([this] { repeat(); }).detach();
    repeat();
  }

 private:
  using Random = std::mt19937;
  struct Step {
    Key key;
    bool appends;
  };

  // All work on a few lists at a time, and move on before those grow long.
  static constexpr int lists_in_use = 6;
  static constexpr int attempts_per_move = 6;

  bool is_snapshot() const { return options_.isolation == Isolation::snapshot; }
  static std::int64_t now() { return std::chrono::steady_clock::now().time_since_epoch() / 1us; }

  // Neighbours are far apart, as PostgreSQL locks an index by the page.
  static Key key_at(Engine engine, Id id, int offset) {
    constexpr int stride = 997;
    return first_key(engine) +
           static_cast<int>(((id / attempts_per_move) + offset) * stride % lists_per_engine);
  }

  int append_to(const char* file) const {
    const int descriptor = open((directory_ / file).c_str(), O_WRONLY | O_CREAT | O_APPEND, 0600);
    if (descriptor < 0) throw std::system_error(errno, std::generic_category(), file);
    return descriptor;
  }

  // One write, so that lines do not mix.
  static void put(int file, const std::string& text) {
    if (write(file, text.data(), text.size()) != std::ssize(text)) throw std::runtime_error("a write failed");
  }

  // The length of a file is a counter that all processes share.
  Id next_id() {
    const std::lock_guard lock(mutex_);
    put(ids_, ".");
    return lseek(ids_, 0, SEEK_CUR);
  }

  void note(const Attempt& attempt) const { put(journal_, to_text(attempt) + "\n"); }

  void note_failure(const Error& error) const {
    put(failures_, std::string(error.what()) + "\n");
    const auto* const rollback = dynamic_cast<const RolledBack*>(&error);
    if (rollback == nullptr || !rollback->is_retryable()) std::this_thread::sleep_for(50ms);
  }

  [[noreturn]] void repeat() {
    for (;; std::this_thread::sleep_for(is_snapshot() ? 20ms : 0ms)) {
      Attempt attempt{.id = next_id(), .fate = Fate::unknown, .is_snapshot = is_snapshot(), .began = now()};
      try {
        is_snapshot() ? read_all(attempt) : read_and_append(attempt);
        attempt.fate = Fate::committed;
      } catch (const OutcomeUnknown& error) {
        note_failure(error);
      } catch (const Error& error) {
        attempt.fate = Fate::rolled_back;
        note_failure(error);
      }
      attempt.ended = now();
      note(attempt);
    }
  }

  // Chance makes some of them read-only, some stay in one database, and some write to one and read another.
  // Most go in one order, or deadlocks between the databases would take all the time.
  std::vector<Step> plan(Id id, Random& random) const {
    std::map<Key, bool> chosen;
    for (auto left = 2 + (random() % 3); left > 0; --left) {
      const Engine engine = engines_[random() % engines_.size()];
      const Key key = key_at(engine, id, static_cast<int>(random() % lists_in_use));
      chosen[key] = random() % 2 == 0;
    }
    std::vector<Step> steps;
    steps.reserve(chosen.size());
    for (const auto& [key, appends] : chosen) steps.push_back({key, appends});
    if (random() % 100 == 0) std::ranges::reverse(steps);
    return steps;
  }

  // These log nothing, so they go on while a snapshot holds back the decisions of the others.
  std::vector<Step> plan_lone_writer(Id id, Random& random) const {
    const Engine engine = engines_[random() % engines_.size()];
    const int written = static_cast<int>(random() % lists_in_use);
    std::vector<Step> steps;
    for (int offset = 0; offset < lists_in_use && engine != Engine::postgres; offset += 2)
      steps.push_back({key_at(Engine::postgres, id, offset), false});
    steps.push_back({key_at(engine, id, written), true});
    return steps;
  }

  void read_and_append(Attempt& attempt) {
    Random random(seed_ + (static_cast<unsigned>(attempt.id) * 2'654'435'761U));
    const std::vector<Step> steps =
        only_lone_writers_ ? plan_lone_writer(attempt.id, random) : plan(attempt.id, random);
    TransactionOptions options = options_;
    options.read_only = std::ranges::none_of(steps, &Step::appends) && random() % 2 == 0;
    Transaction transaction = manager_->begin(options);
    for (const Step& step : steps) {
      step.appends ? append(transaction, attempt, step.key) : read(transaction, attempt, {step.key});
      if (random() % 8 == 0) std::this_thread::sleep_for(5ms);  // so that others overtake it
    }
    note(attempt);
    transaction.commit();
  }

  // Reads the lists that were in use while the snapshot opened.
  void read_all(Attempt& attempt) {
    Transaction transaction = manager_->begin(options_);
    const Id latest = next_id();
    const Id earliest = std::max(attempt.id, latest - 200);
    const Id lists = ((latest - earliest) / attempts_per_move) + lists_in_use + 1;
    for (const Engine engine : engines_) {
      std::vector<Key> keys;
      keys.reserve(static_cast<std::size_t>(lists));
      for (int offset = 0; offset < lists; ++offset) keys.push_back(key_at(engine, earliest, offset));
      read(transaction, attempt, keys);
    }
    transaction.commit();
  }

  static void append(Transaction& transaction, Attempt& attempt, Key key) {
    const std::string item = "' " + std::to_string(attempt.id) + "'";
    const std::string longer =
        engine_of(key) == Engine::mysql ? "CONCAT(items, " + item + ")" : "items || " + item;
    attempt.appends.push_back(key);
    transaction.execute(to_string(engine_of(key)),
                        "UPDATE lists SET items = " + longer + " WHERE id = " + std::to_string(key));
  }

  // The keys are of one database.
  static void read(Transaction& transaction, Attempt& attempt, const std::vector<Key>& keys) {
    std::string sql = "SELECT id, items FROM lists WHERE id IN (";
    for (const Key key : keys) sql += std::to_string(key) + ",";
    sql.back() = ')';
    const Result result = transaction.execute(to_string(engine_of(keys.front())), sql);
    if (result.rows.size() != keys.size()) throw std::logic_error("a list is missing");
    for (const Row& row : result.rows) attempt.reads[row[0].as<Key>()] = parse_ids(row[1].text());
  }

  const std::filesystem::path directory_;
  const Variable config_;
  const std::vector<Engine> engines_;
  const bool only_lone_writers_;
  const unsigned seed_;
  const int journal_ = append_to(journal_file);
  const int failures_ = append_to(failures_file);
  const int ids_ = append_to("ids");
  std::mutex mutex_;
  TransactionOptions options_;
  std::optional<Manager> manager_;
};

}  // namespace flextx::test
