// What the tests of plans share.
#pragma once

#include <flextx/flextx.hpp>
#include <future>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {

using Balances = std::vector<std::int64_t>;

// Adds 5 to the first account, and waits prepared.
inline Step held_deposit(Engine engine, const std::string& name = "") {
  return Step(name.empty() ? to_string(engine) : name)
      .resource(to_string(engine))
      .run(Bank::deposit_sql(5), 1);
}

inline Step early_deposit(Engine engine, const std::string& name = "") {
  return held_deposit(engine, name).compensate(Bank::deposit_sql(-5));
}

inline Step outside(const std::string& name, const std::string& code) {
  return Step(name).run(Code{code}).compensate(Code{"nothing"});
}

// With "nothing", "fail" and "linger", which returns only when it is cancelled.
inline StepLibrary common_code() {
  StepLibrary library;
  library.define({"nothing"}, [](StepContext&) {});
  library.define({"fail"}, [](StepContext&) { throw std::runtime_error("it was meant to fail"); });
  library.define({"linger"}, [](StepContext& step) {
    eventually([&] { return step.is_cancelled(); });
    throw std::runtime_error("it was cancelled");
  });
  return library;
}

inline std::size_t plan_files(const Bank& bank) {
  std::size_t count = 0;
  for (const auto& file : std::filesystem::directory_iterator(bank.log_directory()))
    count += file.path().extension() == ".plans" ? 1 : 0;
  return count;
}

// Once every manager has closed.
inline void check_nothing_is_left(const Bank& bank) {
  CHECK(bank.prepared_count() == 0);
  CHECK(plan_files(bank) == 0);
  for (const Database& database : bank.databases()) {
    const Client client = database.connect();
    if (client.succeeds("SELECT 1 FROM flextx_steps"))
      CHECK(client.query("SELECT id FROM flextx_steps").empty());
  }
}

}  // namespace flextx::test
