#include "tests/faults/isolation/history.hpp"

#include <algorithm>
#include <functional>
#include <iterator>
#include <span>
#include <sstream>

namespace flextx::test {
namespace {

std::string name(Id id) { return "T" + std::to_string(id); }
std::string in_list(Key key) { return " in list " + std::to_string(key); }

template <class Numbers>
bool has(const Numbers& numbers, Id number) {
  return std::ranges::find(numbers, number) != numbers.end();
}

class Graph {
 public:
  void add(Id from, Id to, const char* kind, Key key) {
    if (from == to) return;
    nodes_[from].successors.push_back(to);
    nodes_[to].dependencies.push_back({from, kind, key});
    ++nodes_[to].unordered;
  }

  // What a topological sort leaves has a dependency that is left too, so a walk back must close a cycle. That
  // has no attempts if there is none.
  Anomaly find_cycle() {
    sort();
    const auto is_left = [this](Id id) { return nodes_.at(id).unordered > 0; };
    const auto start = std::ranges::find_if(nodes_, [&](const auto& node) { return is_left(node.first); });
    if (start == nodes_.end()) return {};
    std::map<Id, Edge> way_back;
    Id at = start->first;
    for (; !way_back.contains(at); at = way_back.at(at).from)
      way_back[at] = *std::ranges::find_if(nodes_.at(at).dependencies, is_left, &Edge::from);
    Anomaly cycle{"cycle", name(at), {}};
    for (; !has(cycle.attempts, at); at = way_back.at(at).from) {
      const Edge& edge = way_back.at(at);
      cycle.attempts.push_back(at);
      cycle.evidence.insert(0, name(edge.from) + " -" + edge.kind + "(" + std::to_string(edge.key) + ")-> ");
    }
    return cycle;
  }

 private:
  struct Edge {
    Id from;
    const char* kind;
    Key key;
  };
  struct Node {
    std::vector<Edge> dependencies;
    Ids successors;
    int unordered = 0;
  };

  void sort() {
    Ids ready;
    for (const auto& [id, node] : nodes_) {
      if (node.unordered == 0) ready.push_back(id);
    }
    for (std::size_t next = 0; next < ready.size(); ++next) {
      for (const Id successor : nodes_.at(ready[next]).successors) {
        if (--nodes_.at(successor).unordered == 0) ready.push_back(successor);
      }
    }
  }

  std::map<Id, Node> nodes_;
};

class Search {
 public:
  explicit Search(const History& history) : history_(history) {}

  std::vector<Anomaly> run(bool as_serializable) {
    check_final_lists();
    for (const auto& [id, attempt] : history_.attempts) check_atomicity(attempt);
    for (const Attempt* const attempt : committed_) check_versions(*attempt);
    if (!found_.empty()) return found_;  // the rest takes each read for a version of its list
    for (const Attempt* const attempt : committed_) {
      if (attempt->is_snapshot || as_serializable) check_whole(*attempt);
      if (attempt->is_snapshot) check_fresh(*attempt);
    }
    if (!as_serializable) return found_;
    // A snapshot has its place among the writers, which a reader that takes locks need not agree with.
    check_cycles([](const Attempt& attempt) { return !attempt.is_snapshot; });
    check_cycles([](const Attempt& attempt) { return attempt.is_snapshot || !attempt.appends.empty(); });
    return found_;
  }

 private:
  void report(Anomaly anomaly) {
    if (std::ranges::count(found_, anomaly.kind, &Anomaly::kind) == 0) found_.push_back(std::move(anomaly));
  }

  std::span<const Id> versions(Key key) const {
    const auto list = history_.final_lists.find(key);
    return list == history_.final_lists.end() ? std::span<const Id>() : list->second;
  }

  void check_final_lists() {
    for (const auto& [key, list] : history_.final_lists) {
      for (const Id id : list) {
        const auto writer = history_.attempts.find(id);
        if (writer == history_.attempts.end() || writer->second.fate == Fate::rolled_back ||
            !has(writer->second.appends, key) || std::ranges::count(list, id) > 1)
          report({"stray-write", name(id) + " should not be" + in_list(key), {id}});
      }
    }
  }

  void check_atomicity(const Attempt& attempt) {
    const auto is_kept = [&](Key key) { return has(versions(key), attempt.id); };
    if (attempt.fate != Fate::committed && std::ranges::none_of(attempt.appends, is_kept)) return;
    committed_.push_back(&attempt);
    for (const Key key : attempt.appends) {
      if (!is_kept(key)) report({"lost-write", name(attempt.id) + " is not" + in_list(key), {attempt.id}});
    }
  }

  void check_versions(const Attempt& reader) {
    for (const auto& [key, seen] : reader.reads) {
      if (const auto odd = std::ranges::mismatch(seen, versions(key)).in1; odd != seen.end())
        report({"aborted-read", name(reader.id) + " saw " + name(*odd) + in_list(key), {reader.id, *odd}});
    }
  }

  // Whoever sees a writer must see all that it wrote, and all that it read.
  void check_whole(const Attempt& reader) {
    for (const auto& [where, seen] : reader.reads) {
      for (const Id id : seen) check_sees_all_of(reader, history_.attempts.at(id));
    }
  }

  void check_sees_all_of(const Attempt& reader, const Attempt& writer) {
    const auto missed = [&](const char* kind, const char* what, Key key) {
      report(
          {kind, name(reader.id) + " saw " + name(writer.id) + what + in_list(key), {reader.id, writer.id}});
    };
    for (const Key key : writer.appends) {
      const auto seen = reader.reads.find(key);
      if (seen != reader.reads.end() && !has(seen->second, writer.id))
        missed("fractured-read", ", but not", key);
    }
    for (const auto& [key, cause] : writer.reads) {
      const auto seen = reader.reads.find(key);
      if (seen != reader.reads.end() && seen->second.size() < cause.size())
        missed("missing-cause", ", but not what that read", key);
    }
  }

  void check_fresh(const Attempt& reader) {
    for (const auto& [key, seen] : reader.reads) {
      for (const Id id : versions(key).subspan(seen.size())) {
        const Attempt& writer = history_.attempts.at(id);
        if (writer.fate == Fate::committed && writer.ended < reader.began)
          report({"stale-read",
                  name(reader.id) + " missed the earlier " + name(id) + in_list(key),
                  {reader.id, id}});
      }
    }
  }

  void check_cycles(const std::function<bool(const Attempt&)>& takes_part) {
    Graph graph;
    for (const auto& [key, list] : history_.final_lists) {
      for (std::size_t at = 1; at < list.size(); ++at) graph.add(list[at - 1], list[at], "ww", key);
    }
    for (const Attempt* const reader : committed_) {
      if (!takes_part(*reader)) continue;
      for (const auto& [key, seen] : reader->reads) {
        if (!seen.empty()) graph.add(seen.back(), reader->id, "wr", key);
        if (seen.size() < versions(key).size()) graph.add(reader->id, versions(key)[seen.size()], "rw", key);
      }
    }
    if (Anomaly cycle = graph.find_cycle(); !cycle.attempts.empty()) report(std::move(cycle));
  }

  const History& history_;
  std::vector<const Attempt*> committed_;
  std::vector<Anomaly> found_;
};

}  // namespace

std::string to_text(const Attempt& attempt) {
  std::ostringstream line;
  line << attempt.id << ' ' << static_cast<char>(attempt.fate) << ' ' << attempt.is_snapshot << ' '
       << attempt.began << ' ' << attempt.ended;
  for (const Key key : attempt.appends) line << " a " << key << ';';
  for (const auto& [key, seen] : attempt.reads) {
    line << " r " << key;
    for (const Id id : seen) line << ' ' << id;
    line << ';';
  }
  return line.str();
}

Attempt parse_attempt(const std::string& line) {
  std::istringstream words(line);
  Attempt attempt;
  char letter = 0;
  if (!(words >> attempt.id >> letter >> attempt.is_snapshot >> attempt.began >> attempt.ended))
    throw std::runtime_error("bad line: " + line);
  attempt.fate = static_cast<Fate>(letter);
  Key key = 0;
  for (std::string seen; words >> letter >> key && std::getline(words, seen, ';');) {
    if (letter == 'a') attempt.appends.push_back(key);
    if (letter == 'r') attempt.reads[key] = parse_ids(seen);
  }
  return attempt;
}

Ids parse_ids(const std::string& text) {
  std::istringstream words(text);
  return {std::istream_iterator<Id>(words), {}};
}

std::vector<Anomaly> find_anomalies(const History& history, bool as_serializable) {
  return Search(history).run(as_serializable);
}

}  // namespace flextx::test
