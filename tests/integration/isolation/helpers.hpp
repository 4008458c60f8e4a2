#pragma once

#include <boost/algorithm/string/replace.hpp>
#include <future>
#include <set>
#include <thread>

#include "tests/integration/applications/helpers.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {

inline const TransactionOptions serializable{.isolation = Isolation::serializable};
inline const TransactionOptions as_snapshot{.isolation = Isolation::snapshot};
inline constexpr const char* impatient = "[timeouts]\nlock = \"1s\"\n";
inline const std::vector<Protocols> every_log{{}, {Engine::postgres}, {Engine::mysql}, {Engine::sqlite}};

inline std::int64_t balance_in(Transaction& tx, const std::string& resource, int account = 1) {
  return tx.execute(resource, "SELECT balance FROM accounts WHERE id = :id", {{"id", account}})
      .rows.at(0)
      .at(0)
      .integer();
}

inline std::vector<std::int64_t> balances_in(const Bank& bank, Transaction tx) {
  std::vector<std::int64_t> all;
  for (const Database& database : bank.databases())
    all.push_back(balance_in(tx, to_string(database.engine())));
  tx.commit();
  return all;
}

// A way to a server on which the first request with some text stops, until it is released.
class Holdup {
 public:
  Holdup(const Database& database, std::string text)
      : database_(database), proxy_(database.engine(), [this, text = std::move(text)](std::string& request) {
          if (request.find(text) != std::string::npos && !is_reached_.exchange(true))
            is_released_.wait(false);
          return Proxy::Action::pass;
        }) {}
  ~Holdup() { release(); }
  Holdup(const Holdup&) = delete;
  Holdup& operator=(const Holdup&) = delete;

  // The bank's configuration, with this way to the database.
  std::filesystem::path config(const Bank& bank) const {
    return bank.scratch().write("held-" + to_string(database_.engine()) + ".toml",
                                boost::replace_first_copy(read_file(bank.config()), database_.url(),
                                                          database_.url_at(proxy_.port())));
  }
  bool is_reached() const {
    return eventually([this] { return is_reached_.load(); });
  }
  void release() {
    is_released_ = true;
    is_released_.notify_all();
  }

 private:
  const Database& database_;
  std::atomic<bool> is_reached_ = false;
  std::atomic<bool> is_released_ = false;
  Proxy proxy_;
};

// Work of a manager of its own, which has stopped at a request to one database by the time that this is made.
class HeldWork {
 public:
  HeldWork(Bank& bank, Engine engine, std::string request, const std::function<void(Manager&)>& work)
      : holdup_(bank[engine], std::move(request)),
        manager_(holdup_.config(bank)),
        done_(std::async(std::launch::async, work, std::ref(manager_))) {
    REQUIRE(holdup_.is_reached());
  }
  ~HeldWork() { holdup_.release(); }
  HeldWork(const HeldWork&) = delete;
  HeldWork& operator=(const HeldWork&) = delete;

  void finish() {
    holdup_.release();
    done_.get();
  }

 private:
  Holdup holdup_;
  Manager manager_;
  std::future<void> done_;
};

// Threads that add 1 to an account of their own in every database, again and again.
class Traffic {
 public:
  Traffic(const Bank& bank, Manager& manager) {
    for (int account = 1; account <= 3; ++account) {
      threads_.push_back(std::async(std::launch::async, [&, account] {
        for (; !is_over_; ++commits_)
          manager.transact([&](Transaction& tx) { deposit_everywhere(bank, tx, 1, account); });
      }));
    }
  }
  ~Traffic() { is_over_ = true; }
  Traffic(const Traffic&) = delete;
  Traffic& operator=(const Traffic&) = delete;

  // Waits for some more, and returns how many have been acknowledged.
  int commits() const {
    const int before = commits_;
    REQUIRE(eventually([&] { return commits_ > before; }));
    return commits_;
  }
  // Throws if one of them has failed.
  void stop() {
    is_over_ = true;
    for (auto& thread : threads_) thread.get();
  }

 private:
  std::atomic<bool> is_over_ = false;
  std::atomic<int> commits_ = 0;
  std::vector<std::future<void>> threads_;
};

inline constexpr const char* deposits_so_far = "SELECT SUM(balance - 100) FROM accounts";

}  // namespace flextx::test
