#include "tm/engine/admin/actions.hpp"

#include <pwd.h>
#include <unistd.h>

#include <climits>

namespace flextx::cli {
namespace {

std::string who() {
  const passwd* const account = getpwuid(getuid());
  std::string user = account != nullptr ? account->pw_name : std::to_string(getuid());
  if (const char* const behind = std::getenv("SUDO_USER")) user = behind + (" as " + user);
  std::array<char, HOST_NAME_MAX + 1> host{};
  gethostname(host.data(), host.size() - 1);
  return user.append(1, '@').append(host.data());
}

std::string deed(const tm::OperatorAction& action, bool has_failed) {
  using Kind = tm::OperatorAction::Kind;
  const auto tell = [&](const std::string& done, const std::string& wanted) {
    return has_failed ? "asked to " + wanted : done;
  };
  switch (action.kind) {
    case Kind::commit: return tell("committed it", "commit it");
    case Kind::roll_back: return tell("rolled it back", "roll it back");
    case Kind::forget: return "forgot its heuristic outcome";
    case Kind::make_vital: return tell("made ", "make ") + action.step + " vital";
    case Kind::make_non_vital: return tell("made ", "make ") + action.step + " non-vital";
    case Kind::abort: return tell("aborted it", "abort it");
    case Kind::retry: break;
  }
  return tell("had it tried again", "have it tried again") +
         (action.compensation.empty() ? ""
                                      : ", with " + action.step + " compensated by: " + action.compensation);
}

}  // namespace

tm::OperatorAction new_action(const tm::TransactionId& subject, tm::OperatorAction::Kind kind) {
  return {subject, kind, base::system_clock().moment(), who()};
}

std::string describe(const tm::OperatorAction& action) {
  const bool has_failed = action.refusal && !action.refusal->empty();
  return action.who + " " + deed(action, has_failed) + (action.is_forced ? ", by force" : "") +
         (has_failed ? "; but " + *action.refusal : "");
}

void tidy_history(tm::DecisionLog& log) try {
  tm::prune_history(log, base::system_clock().moment());
} catch (const std::runtime_error&) {  // Ignored: `flextx list --history` names a record that is damaged.
}

std::vector<const Item*> require_unfinished(const Overview& overview, const tm::TransactionId& id) {
  std::vector<const Item*> items = overview.about(id);
  if (!items.empty()) return items;
  for (const auto& [step, plan] : overview.holds) {
    if (step == id) throw BadInput("that is a step of a plan; see flextx show " + tm::to_text(plan));
  }
  for (const Item& item : overview.items) {
    if (!item.id)
      throw std::runtime_error(tm::to_text(id) + " was not found, but not all could be seen: " + item.reason);
  }
  throw BadInput("nothing unfinished has the id " + tm::to_text(id) + "; see flextx list");
}

}  // namespace flextx::cli
