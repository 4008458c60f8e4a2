#include "tm/runtime/engine.hpp"

#include "tm/plans/plans.hpp"

namespace flextx::tm {
namespace {

constexpr std::size_t most_waiting_deliveries = 16;

}  // namespace

Engine::Engine(const Settings& settings, const Diagnostics& report, base::FileSystem& files)
    : log_(files, base::system_clock(), {settings.log_directory, settings.name}),
      coordinator_(settings, log_, base::system_clock(), *this, report),
      watchdog_(report),
      errands_(report),
      courier_(report),
      steps_(settings.plan_workers, report),
      recoverer_(coordinator_) {}

Engine::~Engine() {
  coordinator_.plans().stop();
  watchdog_.stop();
  errands_.stop();
  courier_.stop();
  recoverer_.stop();
}

void Engine::start() {
  log_.begin_run();
  recoverer_.start();
}

bool Engine::deliver_later(Task task) {
  if (courier_.backlog() >= most_waiting_deliveries) return false;
  try {
    courier_.post(std::move(task));
    return true;
  } catch (const std::system_error&) {
    return false;  // no thread is to be had
  }
}

}  // namespace flextx::tm
