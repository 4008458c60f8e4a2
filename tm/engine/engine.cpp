#include "tm/engine/engine.hpp"

#include <unistd.h>

#include <array>
#include <cerrno>
#include <climits>

#include "base/text.hpp"
#include "tm/log/directory_log.hpp"
#include "tm/log/table_log.hpp"
#include "tm/remote/subordinates.hpp"

namespace flextx::tm {
namespace {

constexpr std::size_t most_waiting_deliveries = 16;
constexpr base::Duration time_between_heartbeats(250);

// The program's arguments are left out, as they may hold secrets.
std::string describe_this_process() {
  constexpr std::size_t longest_name = 64;
  std::array<char, HOST_NAME_MAX + 1> host{};
  gethostname(host.data(), host.size() - 1);
  return base::printable(base::shorten(program_invocation_short_name, longest_name) + " (process " +
                         std::to_string(getpid()) + ") on " + host.data());
}

}  // namespace

std::unique_ptr<DecisionLog> open_log(const Settings& settings, base::FileSystem& files) {
  if (const ResourceSettings* host = settings.log_host()) {
    TableLog::Options options{*host, settings.limits, settings.name};
    options.origin = describe_this_process();
    return std::make_unique<TableLog>(base::system_clock(), options);
  }
  DirectoryLog::Options options{settings.log_directory, settings.name};
  options.process = "process " + std::to_string(getpid());
  options.origin = describe_this_process();
  return std::make_unique<DirectoryLog>(files, base::system_clock(), options);
}

Engine::Engine(const Settings& settings, const base::Diagnostics& report, base::FileSystem& files)
    : log_(open_log(settings, files)),
      listens_(settings.listener),
      network_(settings.peers, settings.limits.server_wait),
      coordinator_(settings.for_coordinator(), *log_, base::system_clock(), *this, report),
      features_(coordinator_, settings, &network_, http_endpoints(settings.endpoints)),
      heartbeat_(report),
      timers_(report),
      deadlock_scan_(report),
      cancellations_(report),
      phase_two_(report),
      steps_(settings.plan_workers, report),
      batches_(settings.batches.threads(), report),
      recovery_(coordinator_, features_, settings) {
  for (const EndpointSettings& endpoint : settings.endpoints)
    requests_.try_emplace(endpoint.name, endpoint.connections, report);
}

Engine::~Engine() {
  features_.batches.drain();
  batches_.stop();
  features_.subordinates.linger();
  // While recovery can still hear of a commit whose reply turns out to be a failure.
  for (Resource& resource : coordinator_.resources.all())
    resource.pool(Resource::Pool::application).close_idle();
  listener_.reset();
  features_.plans.stop();
  coordinator_.helpers.stop();
  deadlock_scan_.stop();
  coordinator_.deadlocks.withdraw();
  timers_.stop();
  cancellations_.stop();
  phase_two_.stop();
  recovery_.stop();
  features_.subordinates.stop();
  coordinator_.replayer.release_incarnation_markers();
  coordinator_.replayer.erase_spent();
  heartbeat_.stop();
}

void Engine::begin_incarnation() {
  log_->begin_incarnation();
  if (log_->can_be_cut_off()) keep_alive();
}

// On a thread of its own, as any other may have to wait for a server.
void Engine::keep_alive() {
  heartbeat_.post(
      [this] {
        if (log_->keep_alive()) recovery_.wake();
        keep_alive();
      },
      base::deadline_in(time_between_heartbeats));
}

void Engine::start(Listening listening) {
  begin_incarnation();
  // First, as two services that restart together may each wait for the other.
  const auto respond = [this](const net::HttpRequest& request) {
    return remote::to_http(remote::respond(features_.subordinates, request.body));
  };
  try {
    if (listens_) listener_.emplace(*listens_, respond, coordinator_.report);
  } catch (const std::runtime_error& error) {
    if (listening == Listening::required) throw;
    coordinator_.report(
        {base::Severity::warning, "failure", error.what() + std::string("; this process answers no peer")});
  }
  recovery_.start();
}

void Engine::watch_for_deadlocks() {
  deadlock_scan_.post(
      [this] {
        try {
          if (!coordinator_.deadlocks.look()) return;
        } catch (const std::exception& error) {
          coordinator_.report({base::Severity::warning, "failure", error.what()});
        }
        watch_for_deadlocks();
      },
      base::deadline_in(coordinator_.deadlocks.time_to_next_look()));
}

void Engine::finish_steps() {
  for (auto& [endpoint, threads] : requests_) threads.stop();
  steps_.stop();
}

bool Engine::deliver_later(Task task) {
  if (phase_two_.backlog() >= most_waiting_deliveries) return false;
  try {
    phase_two_.post(std::move(task));
    return true;
  } catch (const std::system_error&) {
    return false;  // no thread is to be had
  }
}

}  // namespace flextx::tm
