#include "tm/log/acts.hpp"

#include <algorithm>

#include "tm/log/archive.hpp"

namespace flextx::tm {
namespace codec {

void fields(auto& io, Is<Act> auto& x) {
  io(x.subject.run, x.subject.sequence, x.kind, x.when, x.who, x.is_forced, x.step, x.compensation,
     x.refusal);
}

}  // namespace codec

namespace {

std::string_view note_kind(Register where) { return where == Register::history ? "act" : "order"; }

std::string name_of(const Act& act) {
  return to_text(act.subject).append(1, '.').append(std::to_string(act.when.time_since_epoch().count()));
}

}  // namespace

void put_act(DecisionLog& log, Register where, const Act& act) {
  log.put_note(note_kind(where), name_of(act), codec::Writer()(act).take());
}

void erase_act(DecisionLog& log, Register where, const Act& act) {
  log.erase_note(note_kind(where), name_of(act));
}

Act decode_act(std::string_view bytes) {
  Act act;
  codec::Reader{bytes}(act);
  if (act.kind < Act::Kind::commit || act.kind > Act::Kind::abort)
    throw base::Malformed("an operator's act was recorded by a newer flextx");
  return act;
}

std::vector<Act> read_acts(DecisionLog& log, Register where) {
  std::vector<Act> acts;
  for (const auto& [name, bytes] : log.notes(note_kind(where))) acts.push_back(decode_act(bytes));
  std::ranges::stable_sort(acts, {}, &Act::when);
  return acts;
}

std::optional<Verdict> manual_verdict(const std::vector<Act>& history, const TransactionId& id) {
  std::optional<Verdict> verdict;
  for (const Act& act : history) {
    if (act.subject == id && act.kind <= Act::Kind::roll_back)
      verdict = act.kind == Act::Kind::commit ? Verdict::commit : Verdict::abort;
  }
  return verdict;
}

}  // namespace flextx::tm
