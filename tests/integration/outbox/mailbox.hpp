#pragma once

#include <mutex>

#include "tests/integration/isolation/helpers.hpp"
#include "tm/engine/engine.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {

using Orders = std::multiset<std::int64_t>;

// Gets an order's number from each plan that runs. It must outlive the managers that have its library.
class Mailbox {
 public:
  StepLibrary library(const std::function<void()>& on_arrival = [] {}) {
    StepLibrary code;
    code.define({"send"}, [this, on_arrival](StepContext& step) {
      on_arrival();
      const std::lock_guard lock(mutex_);
      orders_.insert(step.value("order").integer());
    });
    return code;
  }

  static std::string submit(Transaction& tx, std::int64_t order) {
    static const Plan plan =
        PlanBuilder("message").add(Step("send").run(Code{"send"}).retry({Retry::forever, 10ms})).build();
    return tx.submit(plan, {{"order", order}});
  }

  Orders orders() const {
    const std::lock_guard lock(mutex_);
    return orders_;
  }

  // Once the log has no plan, no more can come.
  Orders final_orders(const std::filesystem::path& config) const {
    await_plans(config);
    return orders();
  }

  static void await_plans(const std::filesystem::path& config) {
    const std::unique_ptr<tm::DecisionLog> log = tm::open_log(api::load_config(config));
    REQUIRE(eventually([&] { return log->plans().read_all().empty(); }));
  }

 private:
  mutable std::mutex mutex_;
  Orders orders_;
};

inline void place(Transaction& tx, const std::string& resource, std::int64_t order) {
  tx.execute(resource, "INSERT INTO transfers VALUES (:order)", {{"order", order}});
}

inline Orders orders_in(const Database& database, const std::string& query = "SELECT id FROM transfers") {
  Orders orders;
  for (const auto& row : database.query(query)) orders.insert(std::stoll(row.at(0)));
  return orders;
}

inline bool has_step_table(const Database& database) {
  return database.connect().succeeds("SELECT id FROM flextx_steps");
}

inline void check_no_markers(const std::deque<Database>& databases) {
  for (const Database& database : databases) {
    if (has_step_table(database)) CHECK(database.query("SELECT id FROM flextx_steps").empty());
  }
}

}  // namespace flextx::test
