#pragma once

#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "tm/flex/progress.hpp"

namespace flextx::tm {

// The results of a plan's steps, as "step.column", for code to look up while it runs. A copy for each code
// step would cost the square of the plan's length. The book only grows, so a view of it is just a length.
// Views are thread-safe; the methods are called under the plan's lock.
class ResultBook {
 public:
  // Null if there is no such result. The value lasts as long as the book.
  using View = std::function<const Value*(std::string_view name)>;

  // The results of the other steps that have succeeded by now. One that the plan uses and has yet to get is
  // NULL. The book must outlive the view.
  View view_for(std::shared_ptr<const flex::Program> program, const flex::PlanState& state,
                flex::Node reader);
  void note_changes(const flex::Program& program, const flex::PlanState& state, const flex::Nodes& steps);

 private:
  struct Entry {
    Value value;
    std::size_t number;
  };

  void enter(const flex::Program& program, const flex::PlanState& state, flex::Node step);

  bool is_open_ = false;  // a plan without code never opens it
  std::mutex mutex_;      // between views and enter()
  std::map<std::string, Entry, std::less<>> entries_;
};

}  // namespace flextx::tm
