#include "tests/faults/isolation/history.hpp"

#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

constexpr Key x = 1;
constexpr Key y = 2;

// By way of the journal's text.
std::string kinds(const std::vector<Attempt>& attempts, const Lists& lists, bool as_serializable = true) {
  History history{{}, lists};
  for (const Attempt& attempt : attempts) history.attempts[attempt.id] = parse_attempt(to_text(attempt));
  std::string found;
  for (const Anomaly& anomaly : find_anomalies(history, as_serializable))
    found += (found.empty() ? "" : " ") + anomaly.kind;
  return found;
}

Attempt snapshot(Id id, const Lists& reads, std::int64_t began = 0) {
  return {.id = id, .reads = reads, .is_snapshot = true, .began = began};
}

TEST_CASE("the search finds cycles of each kind of dependency, and none in a serial history") {
  const Lists one_each{{x, {1}}, {y, {2}}};
  CHECK(kinds({{1, {{y, {}}}, {x}}, {2, {{x, {1}}}, {y}}}, one_each).empty());
  CHECK(kinds({{1, {{y, {}}}, {x}}, {2, {{x, {}}}, {y}}}, one_each) == "cycle");
  CHECK(kinds({{1, {{y, {2}}}, {x}}, {2, {{x, {1}}}, {y}}}, one_each) == "cycle");
  CHECK(kinds({{1, {}, {x, y}}, {2, {}, {x, y}}}, {{x, {1, 2}}, {y, {2, 1}}}) == "cycle");
}

TEST_CASE("an attempt without an answer counts if the lists have it") {
  const std::vector<Attempt> skew{{1, {{y, {}}}, {x}}, {2, {{x, {}}}, {y}, Fate::unknown}};
  CHECK(kinds(skew, {{x, {1}}, {y, {2}}}) == "cycle");
  CHECK(kinds(skew, {{x, {1}}}).empty());
}

TEST_CASE("the search finds what breaks atomicity") {
  CHECK(kinds({{1, {}, {x}, Fate::rolled_back}, {2, {{x, {1}}}}}, {}) == "aborted-read");
  CHECK(kinds({{1, {}, {x}, Fate::rolled_back}}, {{x, {1}}}) == "stray-write");
  CHECK(kinds({{1, {}, {x}}}, {}) == "lost-write");
  CHECK(kinds({{1, {}, {x, y}, Fate::unknown}}, {{x, {1}}}) == "lost-write");
}

TEST_CASE("a snapshot must be whole, fresh and closed under reads, whatever the writers' level") {
  const Lists half{{x, {}}, {y, {1}}};
  CHECK(kinds({{1, {}, {x, y}}, snapshot(2, half)}, {{x, {1}}, {y, {1}}}, false) == "fractured-read");
  CHECK(kinds({{1, {}, {x, y}}, {2, half}}, {{x, {1}}, {y, {1}}}, false).empty());
  CHECK(kinds({{1, {}, {x}}, snapshot(2, {{x, {}}}, 1)}, {{x, {1}}}, false) == "stale-read");
  CHECK(kinds({{3, {}, {x}}, {1, {{x, {3}}}, {y}}, snapshot(2, half)}, {{x, {3}}, {y, {1}}}, false) ==
        "missing-cause");
}

TEST_CASE("a snapshot must form no cycle with serializable writers") {
  const std::vector<Attempt> attempts{{1, {{y, {}}}, {x}}, {2, {}, {y}}, snapshot(3, {{x, {}}, {y, {2}}})};
  CHECK(kinds(attempts, {{x, {1}}, {y, {2}}}) == "cycle");
  CHECK(kinds(attempts, {{x, {1}}, {y, {2}}}, false).empty());
}

}  // namespace
}  // namespace flextx::test
