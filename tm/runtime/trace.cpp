#include "tm/runtime/trace.hpp"

#include <algorithm>
#include <span>

namespace flextx::tm {

Trace::Trace(base::Clock& clock, Hook hook) : clock_(clock), hook_(std::move(hook)) {
  spans_.push_back({"transaction", -1, clock_.now(), open});
  begin_phase("work");
}

void Trace::begin_phase(const char* name) {
  const base::Instant now = clock_.now();
  end_from(phase_, now);
  phase_ = spans_.size();
  spans_.push_back({name, 0, now, open});
}

void Trace::begin(const char* name, const std::string& branch) {
  spans_.push_back({name, static_cast<int>(phase_), clock_.now(), open, branch});
}

void Trace::end(const std::string& branch, std::string error) {
  const auto is_it = [&](const Span& span) { return span.end == open && span.resource == branch; };
  const auto found = std::find_if(spans_.rbegin(), spans_.rend(), is_it);
  if (found == spans_.rend()) return;
  found->end = clock_.now();
  found->error = std::move(error);
}

void Trace::finish(std::string transaction, std::string label, const char* outcome, std::string error) {
  end_from(0, clock_.now());
  spans_.front().error = std::move(error);
  hook_({std::move(transaction), std::move(label), outcome, std::move(spans_)});
}

void Trace::end_from(std::size_t first, base::Instant now) {
  for (Span& span : std::span(spans_).subspan(first)) span.end = std::min(span.end, now);
}

}  // namespace flextx::tm
