// What the tests of the operator's tools share.
#pragma once

#include "base/net/http.hpp"
#include "tests/integration/logs/shop.hpp"
#include "tests/support/port.hpp"
#include "tests/support/role.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::test {

// The long id of the first thing of that kind that flextx list shows. Waits for one.
inline std::string listed(const std::string& kind) {
  std::string id;
  eventually([&] {
    const std::string items = run_cli({"list", "--json"}).output;
    const std::size_t end = items.find(R"(","kind":")" + kind + '"');
    if (end != std::string::npos) {
      const std::size_t start = items.rfind('"', end - 1) + 1;
      id = items.substr(start, end - start);
    }
    return !id.empty();
  });
  REQUIRE(!id.empty());
  return id;
}

inline std::string short_form(const std::string& id) {
  return tm::to_short_text(tm::parse_transaction_id(id).value());
}

inline bool all_is_finished() {
  return eventually([] { return run_cli({"list"}).output == "Nothing is unfinished.\n"; });
}

// Pays 5 at once on MariaDB, and then waits for the table "gate" to exist.
inline PlanBuilder gated_plan(const std::string& compensation = Bank::deposit_sql(-5), int retries = 1000) {
  PlanBuilder plan("gated");
  plan.add(Step("pay").resource("mysql").run(Bank::deposit_sql(5)).compensate(compensation));
  plan.add(
      Step("gate").resource("postgres").after_success("pay").run("SELECT 1 FROM gate").retry({retries, 1h}));
  return plan;
}

inline PlanRun run_to_the_gate(Manager& manager, const Plan& plan) {
  PlanRun run = manager.submit(plan);
  REQUIRE(eventually([&] { return !run.report().step("gate").error.empty(); }));
  return run;
}

class Daemon {
 public:
  Daemon() : process_(Words{FLEXTX_CLI, "daemon", "--json", "--listen", port_.endpoint()}) {}

  Process& process() { return process_; }
  std::string endpoint() const { return port_.endpoint(); }
  std::string url() const { return "http://" + port_.endpoint() + "/"; }
  bool log_decides(const std::string& text) const {
    return eventually([&] { return process_.errors().find(text) != std::string::npos; });
  }

  // Its status is zero if there is no answer.
  net::HttpResponse get(const std::string& path, const std::string& method = "GET") const try {
    net::HttpConnection connection(
        {{"127.0.0.1", std::to_string(port_.number())}, nullptr, base::deadline_in(60s)}, 1U << 20U);
    connection.write(net::HttpRequest{method, path, "localhost"});
    return connection.read_response().value_or(net::HttpResponse{0});
  } catch (const std::runtime_error&) {
    return {0};
  }

  bool comes_to_show(const std::string& path, const std::string& text) const {
    return eventually([&] { return get(path).body.find(text) != std::string::npos; });
  }

 private:
  Port port_;
  Process process_;
};

}  // namespace flextx::test
