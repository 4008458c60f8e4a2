#pragma once

#include <deque>

#include "tests/simulation/world/disk.hpp"
#include "tests/simulation/world/drivers.hpp"
#include "tests/simulation/world/web_service.hpp"
#include "tm/engine/settings.hpp"
#include "tm/log/directory_log.hpp"
#include "tm/log/table_log.hpp"

namespace flextx::test {

// One host with its disk and its processes, and the servers and the service that they use.
class World {
 public:
  World(std::uint64_t seed, Tally& tally, std::ostream* trace) : env(seed, tally, trace) {
    env.on_step = [this] { disturb(); };
  }

  Process& start_process(const char* program) {
    return processes.emplace_back(Process{program + std::to_string(processes.size() + 1)});
  }

  void kill(Process& process) {
    if (process.dead) return;
    if (process.recovering) env.count(Event::crash_in_recovery, "of", process.name);
    process.dead = true;
    for (Server& server : servers) server.hang_up(process);
  }

  void cut_power() {
    disk.lose_power();
    for (Process& process : processes) kill(process);
  }

  // Unique, easy to tell apart in a trace, and not sorted by age.
  tm::Uuid new_uuid() {
    tm::Uuid uuid{};
    uuid.end()[-3] = static_cast<std::uint8_t>(env.below(256));
    uuid.end()[-2] = static_cast<std::uint8_t>(++uuids_ >> 8U);
    uuid.end()[-1] = static_cast<std::uint8_t>(uuids_);
    return uuid;
  }

  // The files and journals are so small that they are compacted every few writes.
  tm::DirectoryLog::Options directory_log_options(const tm::Settings& settings) {
    return {settings.log_directory,           settings.name, new_uuid(), new_uuid(),
            std::size_t{128} << env.below(4), "a process",   "here"};
  }

  tm::TableLog::Options table_log_options(const tm::Settings& settings, const tm::ResourceSettings& host) {
    return {host,
            settings.limits,
            settings.name,
            [this] { return new_uuid(); },
            base::Duration(env.below(3) * 5),
            std::size_t{1024} << env.below(4),
            "here"};
  }

  Environment env;
  Process& outside = env.process();  // for threads that no fault touches
  SimulatedClock clock{env};
  Disk disk{env};
  Drivers drivers{env};
  const std::shared_ptr<WebService> service = std::make_shared<WebService>(env);
  std::deque<Server> servers;
  std::deque<Process> processes;

 private:
  // These faults come between steps and not at random times, most of which would find everything asleep.
  void disturb() {
    if (env.strikes(Event::process_pause)) env.process().paused_until = env.now() + env.outage();
    const std::size_t chosen = env.below(servers.size());
    servers[chosen].tempt_administrator();
    servers[chosen].silence_a_run();
    servers[chosen].disturb_standby();
    if (env.strikes(Event::server_crash, chosen)) servers[chosen].crash();
    if (env.strikes(Event::process_crash)) {
      kill(env.process());
    } else if (env.strikes(Event::power_loss)) {
      cut_power();
    }
  }

  std::uint16_t uuids_ = 0;
};

}  // namespace flextx::test
