#pragma once

#include <functional>
#include <string>
#include <vector>

#include "base/clock.hpp"

namespace flextx::tm {

// Where the time of one transaction went, as a tree of spans. For one thread at a time.
class Trace {
 public:
  struct Span {
    const char* name;  // one of the words that docs/tracing.md lists
    int parent;        // an earlier span's index, or -1
    base::Instant start;
    base::Instant end;
    std::string resource;
    std::string error;
  };

  struct Record {
    std::string transaction;
    std::string label;
    const char* outcome;
    std::vector<Span> spans;
  };

  using Hook = std::function<void(const Record&)>;

  // Begins the transaction's own span, and its first phase.
  Trace(base::Clock& clock, Hook hook);

  // Ends the phase before it, and that one's spans.
  void begin_phase(const char* name);
  // Within the phase. A branch has one open at a time, and end() does nothing if it has none.
  void begin(const char* name, const std::string& branch);
  void end(const std::string& branch, std::string error);
  void fail_phase(std::string error) { spans_[phase_].error = std::move(error); }
  // Ends all spans, and calls the hook.
  void finish(std::string transaction, std::string label, const char* outcome, std::string error);

 private:
  static constexpr base::Instant open = base::Instant::max();

  void end_from(std::size_t first, base::Instant now);

  base::Clock& clock_;
  const Hook hook_;
  std::vector<Span> spans_;
  std::size_t phase_ = 1;
};

}  // namespace flextx::tm
