#include "tm/plans/result_book.hpp"

namespace flextx::tm {

ResultBook::View ResultBook::view_for(std::shared_ptr<const flex::Program> program,
                                      const flex::PlanState& state, flex::Node reader) {
  if (!std::exchange(is_open_, true)) {
    for (flex::Node step = 0; step < program->root(); ++step) enter(*program, state, step);
  }
  return [this, program = std::move(program), reader,
          length = entries_.size()](std::string_view name) -> const Value* {
    static const Value null;
    const std::size_t dot = name.find('.');
    const std::optional<flex::Node> source = program->tree.find(name.substr(0, dot));
    // Those two names stand for the reader's own work, whatever has taken its place.
    if (dot == std::string_view::npos || !source || source == reader ||
        source == program->tree.primary(reader))
      return nullptr;
    const std::lock_guard lock(mutex_);
    const auto found = entries_.find(name);
    if (found != entries_.end() && found->second.number < length) return &found->second.value;
    return program->steps[*source].columns.contains(std::string(name.substr(dot + 1))) ? &null : nullptr;
  };
}

void ResultBook::note_changes(const flex::Program& program, const flex::PlanState& state,
                              const flex::Nodes& steps) {
  if (!is_open_) return;
  for (const flex::Node step : steps) enter(program, state, step);
}

// A step that took another's place answers to both names.
void ResultBook::enter(const flex::Program& program, const flex::PlanState& state, flex::Node step) {
  if (state.steps[step].standing.state != StepState::succeeded) return;
  const std::lock_guard lock(mutex_);
  for (const auto& [column, value] : state.steps[step].results) {
    for (const flex::Node named : {step, program.tree.primary(step)})
      entries_.try_emplace(program.tree.name(named) + "." + column, Entry{value, entries_.size()});
  }
}

}  // namespace flextx::tm
