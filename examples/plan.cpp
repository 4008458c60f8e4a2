// A plan built in C++, with a step that calls an outside service. Run it beside examples/plans/flextx.toml.
#include <flextx/flextx.hpp>
#include <iostream>

using namespace std::chrono_literals;
using flextx::Code;
using flextx::Step;

namespace {

// A real service would be given the key, so that a call which is repeated after a crash charges only once.
flextx::StepLibrary payments() {
  flextx::StepLibrary library;
  library.define({"charge"}, [](flextx::StepContext& step) {
    std::cout << "charging " << step.value("price").integer() << '\n';
    return flextx::Parameters{{"receipt", step.idempotency_key()}};
  });
  // After a crash the charge may have been made without leaving a receipt, so it is found by its key.
  library.define({"refund"}, [](flextx::StepContext& step) {
    const std::string& own_key = step.idempotency_key();
    std::cout << "refunding any charge under " << own_key.substr(0, own_key.rfind(".undo")) << '\n';
  });
  return library;
}

flextx::Plan ticket() {
  return flextx::PlanBuilder("ticket")
      .timeout(1min)
      .add(Step("seat").resource("airline").run("INSERT INTO bookings VALUES (:trip, 'northwest')"))
      .add(
          Step("payment").after_success("seat").run(Code{"charge"}).compensate(Code{"refund"}).retry({3, 1s}))
      .build();
}

}  // namespace

int main() try {
  flextx::Manager manager("flextx.toml", payments());
  const flextx::PlanReport report = manager.run(ticket(), {{"trip", 3}, {"price", 250}}, {.key = "order 3"});
  std::cout << (report.committed() ? "booked" : "not booked: " + report.reason)
            << (report.repeated ? ", earlier" : "") << '\n';
  return report.committed() ? 0 : 1;
} catch (const flextx::Error& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
