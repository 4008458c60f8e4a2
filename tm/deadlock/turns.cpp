#include "tm/deadlock/turns.hpp"

#include <algorithm>
#include <utility>

namespace flextx::tm::deadlock {
namespace {

// How soon a waiter notices what nobody announces: a cancellation, or that a turn or a pause is over.
constexpr base::Duration time_to_notice(50);

}  // namespace

ThreadNumber this_thread() {
  static std::atomic<ThreadNumber> last = 0;
  thread_local const ThreadNumber own = ++last;
  return own;
}

Turns::Places::iterator Turns::place_of(const TransactionId& id) {
  return std::ranges::find(places_, id, &Place::id);
}

void Turns::line_up(const Conflict& conflict) {
  const std::lock_guard lock(mutex_);
  dissolve_ended();
  const base::Instant now = clock_.now();
  const LineId id = ++last_line_;
  Line& line = lines_[id];
  line.resources.insert(conflict.resources.begin(), conflict.resources.end());
  line.shares_turns = conflict.is_due_to_order;
  has_lines_ = true;

  std::set<ThreadNumber> threads;
  for (const auto& [party, thread] : conflict.parties) {
    auto place = place_of(party);
    if (place == places_.end()) place = places_.emplace(place, party, thread, id, party.sequence);
    place->turn_ends = now + longest_turn;
    merge(place->line, id);
    if (const auto member = members_.find(thread); member != members_.end()) merge(member->second.line, id);
    threads.insert(thread);
  }
  for (const auto& [thread, member] : members_) {
    if (member.line == id) threads.insert(thread);
  }
  const std::chrono::seconds life(std::ssize(threads));
  line.ends = std::max(line.ends, now + std::clamp(life, shortest_life, longest_life));
}

void Turns::merge(LineId from, LineId into) {
  if (from == into) return;
  Line merged = std::move(lines_.extract(from).mapped());
  Line& line = lines_.at(into);
  line.resources.merge(merged.resources);
  line.shares_turns &= merged.shares_turns;
  line.ends = std::max(line.ends, merged.ends);
  line.gives_way_until = std::max(line.gives_way_until, merged.gives_way_until);
  for (auto& [thread, member] : members_) {
    if (member.line == from) member.line = into;
  }
  for (Place& place : places_) {
    if (place.line == from) place.line = into;
  }
}

// A line that has ended takes nobody new, and goes when its last transaction has left.
void Turns::dissolve_ended() {
  const base::Instant now = clock_.now();
  std::erase_if(members_, [&](const auto& member) { return lines_.at(member.second.line).ends <= now; });
  std::erase_if(lines_, [&](const auto& line) {
    return line.second.ends <= now && std::ranges::count(places_, line.first, &Place::line) == 0;
  });
  has_lines_ = !lines_.empty();
}

bool Turns::take(const Request& request) {
  std::unique_lock lock(mutex_);
  dissolve_ended();
  if (place_of(request.id) != places_.end()) return true;
  const auto found = members_.find(request.thread);
  if (found == members_.end()) return false;
  Member& member = found->second;
  if (!lines_.at(member.line).resources.contains(request.resource)) return false;

  const std::uint64_t birth = std::exchange(member.birth, std::nullopt).value_or(request.id.sequence);
  Place& place =
      places_.emplace_back(request.id, request.thread, member.line, birth, std::string(request.resource));
  const base::Instant deadline = clock_.now() + std::min(request.patience, longest_wait);
  for (serve(place.line); !place.turn_ends; serve(place.line)) {
    const base::Instant now = clock_.now();
    if (now >= deadline || (request.is_cancelled != nullptr && *request.is_cancelled)) {
      place.turn_ends = now + longest_turn;
    } else {
      clock_.wait_until(place.served, lock, std::min(deadline, now + time_to_notice));
    }
  }
  return true;
}

bool Turns::may_go(const Place& waiter, base::Instant now) const {
  const Line& line = lines_.at(waiter.line);
  return now >= line.gives_way_until && std::ranges::none_of(places_, [&](const Place& other) {
           const bool has_turn = other.line == waiter.line && other.turn_ends > now;
           return has_turn && !(line.shares_turns && other.first_resource == waiter.first_resource);
         });
}

// Nobody overtakes, or those who share a turn could keep it for ever.
void Turns::serve(LineId line) {
  const base::Instant now = clock_.now();
  for (Place& place : places_) {
    if (place.line != line || place.turn_ends) continue;
    if (!may_go(place, now)) return;
    place.turn_ends = now + longest_turn;
    place.served.notify_one();
  }
}

void Turns::leave(const TransactionId& id, Ending ending) {
  if (!has_lines_) return;
  const std::lock_guard lock(mutex_);
  const auto place = place_of(id);
  if (place == places_.end()) return;
  const LineId line = place->line;
  if (ending != Ending::bystander) {
    Member& member = members_[place->thread];
    member.line = line;
    if (ending != Ending::survivor) member.birth = place->birth;
  }
  // Only a deadlock that turns have failed to prevent is worth a pause.
  if (ending == Ending::victim_of_another_process && !place->first_resource.empty())
    lines_.at(line).gives_way_until = clock_.now() + time_to_give_way;
  places_.erase(place);
  serve(line);
  dissolve_ended();
}

std::map<TransactionId, std::uint64_t> Turns::births() const {
  const std::lock_guard lock(mutex_);
  std::map<TransactionId, std::uint64_t> all;
  for (const Place& place : places_) {
    if (!place.first_resource.empty()) all.emplace(place.id, place.birth);
  }
  return all;
}

}  // namespace flextx::tm::deadlock
