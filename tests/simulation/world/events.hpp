// What a run counts: the faults that it injects, and the paths that they lead to.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string_view>

namespace flextx::test {

enum class Event {
  process_crash,
  power_loss,
  process_pause,
  thread_stall,
  failed_read,
  failed_write,
  failed_sync,
  failed_directory_sync,
  full_disk,
  page_eviction,
  deleted_file,
  server_crash,
  lost_request,
  lost_reply,
  late_command,
  no_vote,
  busy_server,
  false_acknowledgement,
  finished_by_hand,
  failed_statement,
  silent_run,
  unnoticed_loss,
  diverged_replay,

  lost_write,
  torn_sector,
  lost_name,
  replaced_file,
  shared_sync,
  late_prepare,
  revived_branch,
  fenced_connection,
  one_phase_commit,
  read_only_vote,
  early_return,
  timeout,
  told_committed,
  told_rolled_back,
  told_mixed,
  told_hazard,
  recovery_committed,
  recovery_rolled_back,
  unproven_commit,
  failed_scan,
  crash_in_recovery,
  two_recoverers,
  recovery_beside_pause,
  heuristic_reported,
  plan_committed,
  plan_rolled_back,
  plan_repeated,
  plan_changed,
  plan_adopted,
  compensation,
  marker_found,
  marker_awaited,
  last_participant,
  settled_commit,
  settled_abort,
  run_resumed,
  run_replaced,
  refused_addition,
  plan_forfeited,
  pledge,
  replay,
};

struct EventKind {
  Event event;
  std::string_view name;
  unsigned odds = 0;  // a fault takes about one in this many of its chances; zero for a path
};

inline constexpr auto event_kinds = std::to_array<EventKind>({
    {Event::process_crash, "process crash", 200},
    {Event::power_loss, "power loss", 250},
    {Event::process_pause, "process paused", 200},
    {Event::thread_stall, "thread stalled", 100},
    {Event::failed_read, "failed read", 60},
    {Event::failed_write, "failed write", 30},
    {Event::failed_sync, "failed sync", 12},
    {Event::failed_directory_sync, "failed directory sync", 15},
    {Event::full_disk, "full disk", 20},
    {Event::page_eviction, "unwritten page evicted", 4},
    {Event::deleted_file, "idle run's file deleted", 30},
    {Event::server_crash, "server crash", 250},
    {Event::lost_request, "lost request", 40},
    {Event::lost_reply, "lost reply", 30},
    {Event::late_command, "late command", 40},
    {Event::no_vote, "no vote", 15},
    {Event::busy_server, "XA_RETRY", 10},
    {Event::false_acknowledgement, "false acknowledgement", 3},
    {Event::finished_by_hand, "branch finished by hand", 60},
    {Event::failed_statement, "step's statement failed", 5},
    {Event::silent_run, "run's connection to the log ended", 100},
    {Event::unnoticed_loss, "that went unnoticed", 2},
    {Event::diverged_replay, "replay met other data", 6},

    {Event::lost_write, "unsynced write lost"},
    {Event::torn_sector, "sector torn"},
    {Event::lost_name, "unsynced directory change lost"},
    {Event::replaced_file, "log file replaced"},
    {Event::shared_sync, "wait for another thread's sync"},
    {Event::late_prepare, "prepare after its client had gone"},
    {Event::revived_branch, "branch back as prepared after a restart"},
    {Event::fenced_connection, "connection fenced"},
    {Event::one_phase_commit, "one-phase commit"},
    {Event::read_only_vote, "read-only vote"},
    {Event::early_return, "phase two in the background"},
    {Event::timeout, "transaction timed out"},
    {Event::told_committed, "caller told: committed"},
    {Event::told_rolled_back, "caller told: rolled back"},
    {Event::told_mixed, "caller told: mixed"},
    {Event::told_hazard, "caller told: hazard"},
    {Event::recovery_committed, "recovery committed"},
    {Event::recovery_rolled_back, "recovery rolled back"},
    {Event::unproven_commit, "decision kept as unproven"},
    {Event::failed_scan, "failed scan"},
    {Event::crash_in_recovery, "crash during recovery"},
    {Event::two_recoverers, "two recoverers at once"},
    {Event::recovery_beside_pause, "recovery beside a paused process"},
    {Event::heuristic_reported, "heuristic outcome reported"},
    {Event::plan_committed, "caller told: plan committed"},
    {Event::plan_rolled_back, "caller told: plan rolled back"},
    {Event::plan_repeated, "caller told: plan has run before"},
    {Event::plan_changed, "plan changed on the fly"},
    {Event::plan_adopted, "plan taken over"},
    {Event::compensation, "compensation"},
    {Event::marker_found, "marker showed a commit whose reply was lost"},
    {Event::marker_awaited, "wait for a marker that was under way"},
    {Event::last_participant, "decision attached to a commit"},
    {Event::settled_commit, "unanswered decision found in the table"},
    {Event::settled_abort, "unanswered decision beaten by an abort row"},
    {Event::run_resumed, "run took its lock again"},
    {Event::run_replaced, "live process went on as a new run"},
    {Event::refused_addition, "row refused to a run that had lost its lock"},
    {Event::plan_forfeited, "plan lost by a live process"},
    {Event::pledge, "pledge"},
    {Event::replay, "replay"},
});

constexpr std::size_t index_of(Event event) { return static_cast<std::size_t>(event); }

static_assert([] {
  for (std::size_t i = 0; i < event_kinds.size(); ++i) {
    if (index_of(event_kinds[i].event) != i) return false;
  }
  return true;
}());

using Tally = std::array<std::uint64_t, event_kinds.size()>;

}  // namespace flextx::test
