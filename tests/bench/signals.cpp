// A daemon that holds very many plans, each of which waits for a signal.
#include <unistd.h>

#include <atomic>
#include <cstdio>
#include <ctime>
#include <flextx/flextx.hpp>
#include <fstream>
#include <future>
#include <sstream>
#include <thread>

#include "base/net/http.hpp"
#include "tests/bench/growth.hpp"
#include "tests/bench/plans.hpp"
#include "tests/support/bank.hpp"
#include "tests/support/port.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::bench {
namespace {

using namespace std::chrono_literals;
using test::Bank;
using test::Engine;

constexpr int signals_of_each_kind = 5;
constexpr int orders_with_keys = 2 * signals_of_each_kind;

// Nothing but the signal keeps an order from its row in `transfers`.
constexpr const char* order_file = R"toml(name = "order"

[[step]]
name = "approval"
signal = "approved"
timeout = "3d"

[[step]]
name = "ship"
after_success = "approval"
resource = "postgres"
run = "INSERT INTO transfers VALUES (:order)"
compensate = "DELETE FROM transfers WHERE id = :order"
)toml";

std::string key_of_order(int order) {
  return order < orders_with_keys ? "order-" + std::to_string(order) : "";
}

void await_or_throw(const std::string& what, const std::function<bool()>& condition) {
  if (!test::eventually(condition, 10min)) throw std::runtime_error("it never came about that " + what);
}

Seconds time_of(const std::function<void()>& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::steady_clock::now() - start;
}

// From one program, which then ends. It leaves the long id of each order that has a key in a file.
void submit_orders(const Bank& bank, const std::string& file, int orders) {
  usage_of(test::Process([&] {
    Manager manager;
    const Plan plan = Plan::load(file);
    std::atomic<int> next = 0;
    std::vector<std::future<void>> clients(32);
    for (auto& client : clients) {
      client = std::async(std::launch::async, [&] {
        for (int order = next++; order < orders; order = next++) {
          const std::string key = key_of_order(order);
          const PlanRun run = manager.submit(plan, {{"order", order}}, {.key = key});
          if (!key.empty()) bank.scratch().write(key, run.report().id);
        }
      });
    }
    for (auto& client : clients) client.get();
    return 0;
  }));
}

// The same by a command for each, which leaves a journal for each.
void detach_orders(const Bank& bank, const std::string& file, int orders) {
  for (int order = 0; order < orders; ++order) {
    std::vector<std::string> command{"run", file, "--detach", "--set", "order=" + std::to_string(order)};
    const std::string key = key_of_order(order);
    if (!key.empty()) command.insert(command.end(), {"--key", key});
    const test::Ran ran = test::run_cli(command);
    if (ran.status != 0) throw std::runtime_error(ran.errors);
    const std::size_t id = ran.output.find(" as ") + 4;
    if (!key.empty()) bank.scratch().write(key, ran.output.substr(id, ran.output.find(';', id) - id));
  }
}

class WatchedDaemon {
 public:
  WatchedDaemon() {
    await_or_throw("the daemon started", [this] {
      if (!process_.is_running()) throw std::runtime_error("the daemon has ended: " + process_.errors());
      return process_.errors().find("started") != std::string::npos;
    });
  }

  // The field is one of /proc's.
  double megabytes(const std::string& field) const {
    std::ifstream status("/proc/" + std::to_string(process_.id()) + "/status");
    for (std::string line; std::getline(status, line);) {
      if (line.starts_with(field + ":")) return std::stod(line.substr(field.size() + 1)) * 1024 / 1e6;
    }
    throw std::runtime_error("the daemon has ended: " + process_.errors());
  }

  double processor_seconds() const {
    clockid_t clock{};
    timespec time{};
    if (clock_getcpuclockid(process_.id(), &clock) != 0 || clock_gettime(clock, &time) != 0)
      throw std::runtime_error("the daemon has ended: " + process_.errors());
    return static_cast<double>(time.tv_sec) + (static_cast<double>(time.tv_nsec) / 1e9);
  }

  std::string get(const std::string& target) const {
    const net::Endpoint place{"127.0.0.1", std::to_string(port_.number())};
    net::HttpConnection connection(net::Stream(place, {}, base::deadline_in(1min)), std::size_t{1} << 24U);
    connection.write(net::HttpRequest{"GET", target, place.host});
    return connection.read_response().value().body;
  }

  int running_plans() const {
    const std::string metrics = get("/metrics");
    const std::string label = "kind=\"running_plan\"} ";
    return std::stoi(metrics.substr(metrics.find(label) + label.size()));
  }

 private:
  const test::Port port_;
  test::Process process_{std::vector<std::string>{FLEXTX_CLI, "daemon", "--listen", port_.endpoint()}};
};

// Over the time in which it scans the resources once.
bool judge_idleness(const WatchedDaemon& daemon, const std::atomic<int>& requests) {
  constexpr Seconds length = 10s;
  const double processor_before = daemon.processor_seconds();
  const int requests_before = requests;
  std::this_thread::sleep_for(length);
  const double percent = 100 * (daemon.processor_seconds() - processor_before) / length.count();
  const double rate = (requests - requests_before) / length.count();
  const bool is_quiet = judge("requests a second to PostgreSQL while idle", rate, "under 40", rate < 40);
  return judge("percent of a processor while idle", percent, "under 5", percent < 5) && is_quiet;
}

// From the start of the command until the next step has committed.
bool judge_signals(Bank& bank, const std::string& by, int first_order,
                   const std::function<std::string(int)>& name_of) {
  Seconds worst{};
  for (int order = first_order; order < first_order + signals_of_each_kind; ++order) {
    std::this_thread::sleep_for(order * 37ms);  // so that it falls at another point between two looks
    std::optional<test::Process> command;
    worst = std::max(
        worst, time_of([&] {
          command.emplace(std::vector<std::string>{FLEXTX_CLI, "signal", name_of(order), "approved"});
          await_or_throw("a plan went on", [&] {
            if (!command->is_running() && command->wait() != 0) throw std::runtime_error(command->errors());
            return bank[Engine::postgres].number("SELECT COUNT(*) FROM transfers") == order + 1;
          });
        }));
    usage_of(*std::move(command));
  }
  return judge("seconds from a signal by " + by + " to the next step, the worst of 5", worst.count(),
               "under 1", worst < 1s);
}

void show_listener(const WatchedDaemon& daemon, int orders) {
  const double processor_before = daemon.processor_seconds();
  const Seconds elapsed = time_of([&] {
    if (daemon.running_plans() != orders) throw std::runtime_error("the daemon does not run every plan");
  });
  std::printf("       /metrics takes %.2f seconds, and %.2f of the processor's.\n", elapsed.count(),
              daemon.processor_seconds() - processor_before);
  daemon.get("/");
}

bool measure_daemon_with(const test::Protocols& protocols, const WaitingPlans& waiting) {
  Bank bank({Engine::postgres}, "", protocols);
  const std::string file = bank.scratch().write("order.toml", order_file);
  (waiting.are_detached ? detach_orders : submit_orders)(bank, file, waiting.count);

  std::atomic<int> requests = 0;
  const test::Proxy proxy(Engine::postgres, [&](const std::string&) {
    ++requests;
    return test::Proxy::Action::pass;
  });
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url_at(proxy.port())));
  std::optional<WatchedDaemon> daemon;
  std::printf("       The daemon takes them over in %.1f seconds.\n",
              time_of([&] { daemon.emplace(); }).count());
  std::this_thread::sleep_for(7s);  // in which its passes become rare

  const auto long_id = [&](int order) { return test::read_file(bank.scratch() / key_of_order(order)); };
  bool is_met = judge_idleness(*daemon, requests);
  const double idle = daemon->megabytes("VmRSS");
  is_met &= judge("megabytes resident while idle", idle, "under 1,000", idle < 1000);
  is_met &= judge_signals(bank, "key", 0, key_of_order);
  is_met &= judge_signals(bank, "long id", signals_of_each_kind, long_id);
  show_listener(*daemon, waiting.count - orders_with_keys);
  const double peak = daemon->megabytes("VmHWM");
  return judge("megabytes at the peak, with /metrics and the page", peak, "under 1,000", peak < 1000) &&
         is_met;
}

}  // namespace

bool measure_signals(const WaitingPlans& waiting, const Field& field) {
  if (waiting.count < orders_with_keys) throw std::runtime_error("it takes 10 plans or more");
  bool is_met = true;
  for (const auto& [name, protocols] :
       {std::pair("log directory", test::Protocols()), {"table log", {Engine::postgres}}}) {
    if (!field.includes(name)) continue;
    std::printf("\n%d plans wait for a signal, %s\n", waiting.count, name);
    std::fflush(stdout);
    is_met &= measure_daemon_with(protocols, waiting);
  }
  return is_met;
}

}  // namespace flextx::bench
