// What the tests of HTTP steps and of for_each share.
#pragma once

#include <flextx/core.h>

#include <flextx/flextx.hpp>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/mock_service.hpp"

namespace flextx::test {

using Lines = std::vector<std::string>;
using Request = net::HttpRequest;
using Response = net::HttpResponse;

inline net::Listener::Handler always(const std::string& body, unsigned status = 200) {
  return [=](const Request&) { return Response{status, body}; };
}

// The POSTs get these answers in turn, and then the last again. Any other request succeeds.
inline net::Listener::Handler in_turn(const std::vector<Response>& answers) {
  return [answers, count = std::make_shared<std::atomic<std::size_t>>(0)](const Request& request) {
    return request.method == "POST" ? answers[std::min((*count)++, answers.size() - 1)] : Response{200, "{}"};
  };
}

// A step that fails once that one has succeeded.
inline std::string failure_after(const std::string& step) {
  return "\n[[step]]\nname = 'bad'\nresource = 'sqlite'\nrun = 'SELECT * FROM missing'\nafter_success = '" +
         step + "'\n";
}

inline const std::string charge = R"(
[[step]]
name = "charge"
run = { endpoint = "pay", path = "/charges" }
)";
inline const std::string undo_by_order =
    "compensate = { endpoint = 'pay', method = 'DELETE', path = '/orders/7' }\n";
inline const std::string undo_by_id =
    "compensate = { endpoint = 'pay', method = 'DELETE', path = '/charges/:charge.id' }\n";
// For a configuration, so that a compensation which keeps failing soon needs attention.
inline const std::string impatient = "[timeouts]\ndelivery = '50ms'\n";

// A bank whose configuration has the endpoint "pay". `more` goes on in that endpoint's section.
struct Shop {
  explicit Shop(net::Listener::Handler handler, const std::string& more = "",
                const std::vector<Engine>& engines = {Engine::sqlite}, const Protocols& protocols = {})
      : service(std::move(handler)), bank(engines, service.section("pay") + more, protocols) {}

  std::string file(const std::string& steps) const {
    return bank.scratch().write("plan.toml", "name = 'p'\n" + steps);
  }
  Plan plan(const std::string& steps) const { return Plan::load(file(steps)); }
  PlanReport run(const std::string& steps, const Parameters& parameters = {}) const {
    return Manager(bank.config()).run(plan(steps), parameters);
  }
  // Each as its method and its target.
  Lines calls() const {
    Lines lines;
    for (const Request& request : service.requests()) lines.push_back(request.method + " " + request.target);
    return lines;
  }
  Lines headers(const std::string& name) const {
    Lines lines;
    for (const Request& request : service.requests())
      lines.push_back(net::find_header(request.headers, name));
    return lines;
  }
  bool await_calls(std::size_t count) const {
    return eventually([&] { return service.requests().size() >= count; });
  }

  MockService service;
  Bank bank;
};

// Collects the process's diagnostics for as long as it lives.
class Heard {
 public:
  Heard() { flextx_set_diagnostics(note, this); }
  ~Heard() { flextx_set_diagnostics(nullptr, nullptr); }
  Heard(const Heard&) = delete;
  Heard& operator=(const Heard&) = delete;

  // A line for each, as "event: message".
  std::string text() const {
    const std::lock_guard lock(mutex_);
    return text_;
  }

 private:
  static void note(const flextx_diagnostic* diagnostic, void* context) {
    Heard& self = *static_cast<Heard*>(context);
    const std::lock_guard lock(self.mutex_);
    self.text_.append(diagnostic->event).append(": ").append(diagnostic->message).append("\n");
  }

  mutable std::mutex mutex_;
  std::string text_;
};

// Keeps a service's handlers waiting.
class Gate {
 public:
  void open() { is_open_ = true; }
  void pass() const {
    eventually([this] { return is_open_.load(); });
  }

 private:
  std::atomic<bool> is_open_ = false;
};

}  // namespace flextx::test
