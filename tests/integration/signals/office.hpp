// What the tests of signals share.
#pragma once

#include <flextx/flextx.hpp>
#include <flextx/plan.hpp>
#include <thread>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/site.hpp"

namespace flextx::test {

// A table log in SQLite is the quickest to set up. The slow cases have the servers.
inline const std::vector<Protocols> both_logs{{}, {Engine::sqlite}};

// Of the first text field of that name.
inline std::string field_of(const std::string& json, const std::string& name) {
  const std::size_t label = json.find('"' + name + "\":\"");
  INFO(json);
  REQUIRE(label != std::string::npos);
  const std::size_t start = label + name.size() + 4;
  return json.substr(start, json.find('"', start) - start);
}

// Runs flextx, and returns all that it printed.
inline std::string exits_with(int status, const Words& arguments) {
  const Ran ran = run_cli(arguments);
  CAPTURE(arguments, ran.output, ran.errors);
  REQUIRE(ran.status == status);
  return ran.output + ran.errors;
}

inline bool comes_to_show(const std::string& plan, const std::string& text) {
  return eventually([&] { return has(text).match(run_cli({"show", plan}).output); });
}

inline bool comes_to_print(const Process& process, const std::string& text) {
  return eventually([&] { return has(text).match(process.output() + process.errors()); });
}

// A loan of 5 is paid out at once. An approval adds its `bonus`, and anything else takes the loan back.
struct Office {
  explicit Office(const Protocols& protocols = {}, const std::string& more = "")
      : bank({protocols.log_host.value_or(Engine::sqlite)}, more, protocols) {}

  // `head` goes at the top of the plan, and `wait` into the step that waits.
  std::string loan(const std::string& wait = "", const std::string& head = "") const {
    return plan(head + R"(
[[step]]
name = "pay"
resource = "@"
run = "UPDATE accounts SET balance = balance + 5 WHERE id = 1"
compensate = "UPDATE accounts SET balance = balance - 5 WHERE id = 1"
[[step]]
name = "approval"
after_success = "pay"
signal = "approved"
)" + wait + R"(
[[step]]
name = "bonus"
resource = "@"
run = "UPDATE accounts SET balance = balance + :approval.bonus WHERE id = 1"
compensate = "UPDATE accounts SET balance = balance - :approval.bonus WHERE id = 1"
)");
  }

  // An @ stands for the resource.
  std::string plan(std::string text) const {
    for (std::size_t at = 0; (at = text.find('@')) != std::string::npos;)
      text.replace(at, 1, to_string(bank.databases().front().engine()));
    return bank.scratch().write(unique_name() + ".toml", "name = \"loan\"\n" + text);
  }

  // Returns the plan's id.
  static std::string detach(const std::string& file, const std::string& key = "loan 1") {
    return field_of(exits_with(0, {"run", file, "--detach", "--key", key, "--json"}), "id");
  }

  // Leaves the plan waiting for its signal, with no process to run it.
  static void leave_waiting(const std::string& file) {
    detach(file);
    REQUIRE_THAT(exits_with(0, {"recover"}), has("is unfinished: it waits for the signal 'approved'"));
  }

  static void await_wait(const PlanRun& run) {
    REQUIRE(eventually([&] { return run.report().step("approval").attempts > 0; }));
  }

  std::int64_t balance() const { return bank.balances().front(); }

  void check_end(std::int64_t expected) const {
    const auto is_clean = [&] { return run_cli({"recover"}).status == 0 && bank.leftovers().empty(); };
    CHECK(eventually(is_clean));
    CHECK(bank.leftovers().empty());
    CHECK(balance() == expected);
  }

  Bank bank;
};

}  // namespace flextx::test
