#include "tm/flex/undo_order.hpp"

namespace flextx::tm::flex {

std::optional<Node> UndoOrder::obstacle(const Program& program, Node step,
                                        const std::function<bool(Node)>& needs_undo) {
  struct Visit {
    std::size_t vertex;
    std::size_t followers_seen = 0;
  };
  is_clear_.resize(program.followers.size());
  std::vector<Visit> path{{Program::end_vertex(step)}};
  for (;;) {
    Visit& visit = path.back();
    const std::vector<std::size_t>& followers = program.followers[visit.vertex];
    if (visit.followers_seen == followers.size()) {
      if (path.size() == 1) return std::nullopt;
      is_clear_[visit.vertex] = true;
      path.pop_back();
    } else if (const std::size_t next = followers[visit.followers_seen++]; !is_clear_[next]) {
      if (next / 2 != program.root() && needs_undo(next / 2)) return next / 2;
      path.push_back({next});
    }
  }
}

}  // namespace flextx::tm::flex
