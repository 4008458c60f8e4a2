// The application: it makes transfers until it is killed, and notes each answer that flextx gives.
#pragma once

#include <fcntl.h>
#include <flextx/flextx.h>
#include <unistd.h>

#include <atomic>
#include <thread>

#include "tests/faults/soak/totals.hpp"

namespace flextx::test {

class Teller {
 public:
  Teller(std::string name, const std::filesystem::path& config, unsigned seed,
         std::chrono::milliseconds pause)
      : name_(std::move(name)),
        directory_(config.parent_path()),
        config_("FLEXTX_CONFIG", config),
        seed_(seed),
        pause_(pause),
        journal_(append_to(journal_file)) {
    dup2(append_to(messages_file), STDERR_FILENO);
    flextx_set_diagnostics(
        [](const flextx_diagnostic* told, void*) { dprintf(STDERR_FILENO, "%s\n", told->message); }, nullptr);
    // Each start makes this file longer, and so gets ids of its own.
    const int starts = append_to("starts");
    dprintf(starts, ".");
    last_id_ = lseek(starts, 0, SEEK_CUR) * 10'000'000;
  }

  // One thread for each way to commit. The logical log has no handles.
  [[noreturn]] void work() {
    const bool has_handles = read_file(std::getenv("FLEXTX_CONFIG")).find("logical-log") == std::string::npos;
    std::optional<Manager> manager;
    while (!manager) {
      try {
        manager.emplace();
      } catch (const Error&) {
        std::this_thread::sleep_for(pause_after_failure);
      }
    }
    for (const COMMIT_RETURN when : {TX_COMMIT_COMPLETED, TX_COMMIT_DECISION_LOGGED})
      std::thread([&, when] { has_handles ? work_by_tx(when) : work_by(*manager); }).detach();
    std::thread([&] { work_by_batches(*manager); }).detach();
    std::thread([&] { add_up(*manager); }).detach();
    work_by(*manager);
  }

 private:
  int append_to(const char* file) const {
    const int descriptor = open((directory_ / file).c_str(), O_WRONLY | O_CREAT | O_APPEND, 0600);
    if (descriptor < 0) throw std::system_error(errno, std::generic_category(), file);
    return descriptor;
  }

  void await_opening() const {
    while (std::filesystem::exists(directory_ / closed_file)) std::this_thread::sleep_for(20ms);
  }

  void note(const Transfer& transfer, Answer answer) {
    if (answer == Answer::committed) last_acknowledged_ = transfer.id;
    dprintf(journal_, "%s %lld %c\n", name_.c_str(), static_cast<long long>(transfer.id),
            static_cast<char>(answer));
    if (answer != Answer::committed && !transfer.abandoned) std::this_thread::sleep_for(pause_after_failure);
  }

  [[noreturn]] void repeat(const std::function<Answer(const Transfer&)>& make) {
    for (;; std::this_thread::sleep_for(pause_)) {
      await_opening();
      const Transfer transfer(seed_, ++last_id_);
      note(transfer, make(transfer));
    }
  }

  // A fault may keep a snapshot from opening, but excuses no wrong total. The pause grows with the books.
  [[noreturn]] void add_up(Manager& manager) const {
    const int totals = append_to(totals_file);
    for (;; std::this_thread::sleep_for(pause_after_failure)) {
      const auto began = std::chrono::steady_clock::now();
      const std::int64_t id = last_acknowledged_;
      try {
        const std::string fault =
            fault_of_totals(manager, id > 0 ? std::optional(Transfer(seed_, id)) : std::nullopt);
        dprintf(totals, "%s %s\n", name_.c_str(), fault.c_str());
        std::this_thread::sleep_for(std::chrono::steady_clock::now() - began);
      } catch (const RolledBack& error) {
        dprintf(STDERR_FILENO, "no totals: %s\n", error.what());
      }
    }
  }

  // The first of each round finds nobody to combine with. One that is abandoned fails its last statement.
  [[noreturn]] void work_by_batches(Manager& manager) {
    constexpr int at_once = 4;
    for (;; std::this_thread::sleep_for(at_once * pause_)) {
      await_opening();
      std::vector<std::pair<Transfer, std::future<std::vector<Result>>>> round;
      while (round.size() < at_once) {
        const Transfer transfer(seed_, ++last_id_);
        Batch batch;
        for (const Engine engine : transfer.engines) {
          for (const std::string& sql : transfer.statements())
            batch.add(to_string(engine), sql).expect_rows(1);
        }
        if (transfer.abandoned) batch.expect_rows(0);
        round.emplace_back(transfer, manager.commit_async(std::move(batch), {.combine = true}));
      }
      for (auto& [transfer, results] : round) note(transfer, answer_of(transfer, results));
    }
  }

  static Answer answer_of(const Transfer& transfer, std::future<std::vector<Result>>& results) try {
    results.get();
    return Answer::committed;
  } catch (const RolledBack&) {
    return Answer::rolled_back;
  } catch (const OutcomeUnknown& error) {
    return unknown(transfer, error.what());
  }

  [[noreturn]] void work_by_tx(COMMIT_RETURN when) {
    while (tx_open() != TX_OK) std::this_thread::sleep_for(pause_after_failure);
    tx_set_commit_return(when);
    repeat(by_tx);
  }

  [[noreturn]] void work_by(Manager& manager) {
    repeat([&](const Transfer& transfer) { return by_manager(manager, transfer); });
  }

  static Answer by_tx(const Transfer& transfer) {
    if (expect(tx_begin(), {TX_OK, TX_ERROR}) != TX_OK) return Answer::rolled_back;
    for (const Engine engine : transfer.engines) {
      for (const std::string& sql : transfer.statements()) {
        if (!Client::enlisted(engine).succeeds(sql)) return roll_back();
      }
    }
    if (transfer.abandoned) return roll_back();
    const int code = expect(tx_commit(), {TX_OK, TX_ROLLBACK, TX_HAZARD});
    if (code == TX_HAZARD) return unknown(transfer, flextx_last_error());
    return code == TX_OK ? Answer::committed : Answer::rolled_back;
  }

  static Answer roll_back() {
    expect(tx_rollback(), {TX_OK});
    return Answer::rolled_back;
  }

  static Answer by_manager(Manager& manager, const Transfer& transfer) try {
    Transaction transaction = manager.begin();
    for (const Engine engine : transfer.engines) {
      for (const std::string& sql : transfer.statements()) transaction.execute(to_string(engine), sql);
    }
    if (transfer.abandoned) return Answer::rolled_back;
    transaction.commit();
    return Answer::committed;
  } catch (const RolledBack&) {
    return Answer::rolled_back;
  } catch (const OutcomeUnknown& error) {
    return unknown(transfer, error.what());
  }

  static Answer unknown(const Transfer& transfer, const char* reason) {
    dprintf(STDERR_FILENO, "transfer %lld is unknown: %s\n", static_cast<long long>(transfer.id), reason);
    return Answer::unknown;
  }

  // No kill or cut excuses another code. The teller then dies, which fails the soak.
  static int expect(int code, std::initializer_list<int> allowed) {
    if (std::ranges::count(allowed, code) > 0) return code;
    throw std::logic_error("a TX call returned " + std::to_string(code) + ": " + flextx_last_error());
  }

  static constexpr auto pause_after_failure = 100ms;

  const std::string name_;
  const std::filesystem::path directory_;
  const Variable config_;
  const unsigned seed_;
  const std::chrono::milliseconds pause_;
  const int journal_;
  std::atomic<std::int64_t> last_id_;
  std::atomic<std::int64_t> last_acknowledged_ = 0;
};

}  // namespace flextx::test
