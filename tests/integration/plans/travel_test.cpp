// The travel examples of the two papers, as examples/plans has them.
#include <boost/algorithm/string/split.hpp>

#include "tests/integration/plans/agency.hpp"

namespace flextx::test {
namespace {

using Names = std::vector<std::string>;

const std::string examples = FLEXTX_SOURCE_DIR "/examples/plans/";

class Agency {
 public:
  explicit Agency(const std::vector<Engine>& engines) {
    std::string resources;
    Names statements;
    boost::split(statements, read_file(examples + "schema.sql"), [](char c) { return c == ';'; });
    statements.pop_back();
    for (const char* name : {"airline", "cars", "hotels", "city"}) {
      const Database& database = databases_.emplace_back(engines.at(databases_.size()));
      const Client& client = clients_.emplace_back(database.connect());
      for (const std::string& statement : statements) client.query(statement);
      resources += Bank::resource(name, database.url());
    }
    bank_.configure(resources);
  }

  void close_only(const Names& offers) const {
    std::string list = "''";
    for (const std::string& offer : offers) list += ", '" + (offer == "car" ? "hertz" : offer) + "'";
    for (const Client& client : clients_)
      client.query("UPDATE offers SET is_open = CASE WHEN name IN (" + list + ") THEN 0 ELSE 1 END");
  }

  Names booked(int trip) const {
    Names offers;
    for (const Client& client : clients_) {
      for (const auto& row : client.query("SELECT offer FROM bookings WHERE trip = " + std::to_string(trip) +
                                          " ORDER BY offer"))
        offers.push_back(row.at(0) == "hertz" ? "car" : row.at(0));
    }
    return offers;
  }

  bool has_prepared() const {
    return std::ranges::any_of(databases_,
                               [](const Database& database) { return !database.prepared().empty(); });
  }

 private:
  Bank bank_{{}};
  std::deque<Database> databases_;
  std::deque<Client> clients_;
};

constexpr Engine postgres = Engine::postgres;
constexpr Engine mysql = Engine::mysql;
constexpr Engine sqlite = Engine::sqlite;

// One flight, the car and one hotel, each the first that is open; or nothing.
Names due_bookings(const Names& closed) {
  Names due;
  for (const Names& choice :
       {Names{"northwest", "united"}, Names{"car"}, Names{"hilton", "sheraton", "ramada"}}) {
    const auto open = std::ranges::find_if(
        choice, [&](const auto& offer) { return std::ranges::count(closed, offer) == 0; });
    if (open == choice.end()) return {};
    due.push_back(*open);
  }
  return due;
}

TEST_CASE(
    "all 64 failure patterns of the Flex paper's trip leave the right rows and agree with the analysis") {
  const Agency agency(GENERATE(std::vector{postgres, mysql, sqlite, sqlite},
                               std::vector{mysql, sqlite, postgres, sqlite},
                               std::vector{sqlite, postgres, mysql, sqlite}));
  const Plan plan = Plan::load(examples + "flex_trip.toml");
  const Names steps = plan.analyze().steps;
  Manager manager;
  for (int pattern = 0; pattern < 64; ++pattern) {
    Names closed;
    for (std::size_t i = 0; i < steps.size(); ++i) {
      if ((pattern >> i & 1) != 0) closed.push_back(steps[i]);
    }
    CAPTURE(closed);
    agency.close_only(closed);
    const PlanReport report = manager.run(plan, {{"trip", pattern}});
    const Names due = due_bookings(closed);
    CAPTURE(report.reason, report.attention);
    CHECK(report.finished);
    CHECK(report.committed() == !due.empty());
    CHECK(agency.booked(pattern) == due);
    for (const Analysis::Ending& ending : plan.analyze(closed).endings) CHECK(ending.kept == due);
  }
  CHECK_FALSE(agency.has_prepared());
}

TEST_CASE("the Flex paper's predicates keep a hotel within the budget and a flight within office hours") {
  const Agency agency({sqlite, sqlite, sqlite, sqlite});
  const Plan plan = Plan::load(examples + "flex_trip.toml");
  Manager manager;
  CHECK(manager.run(plan, {{"trip", 1}, {"budget", 70}}).committed());
  CHECK(agency.booked(1) == Names{"northwest", "car", "ramada"});
  CHECK_THAT(manager.run(plan, {{"trip", 2}, {"closes", 0}}).reason,
             has("northwest: its condition does not hold"));
  CHECK(agency.booked(2).empty());
}

TEST_CASE("the xTrans paper's trip replaces what it can and does without what is not vital") {
  const Agency agency(
      GENERATE(std::vector{sqlite, sqlite, sqlite, sqlite}, std::vector{postgres, mysql, sqlite, mysql}));
  const std::vector<std::pair<Names, Names>> cases{
      {{}, {"northwest", "car", "hilton", "bistro", "theatre"}},
      {{"hilton", "bistro"}, {"northwest", "car", "ramada", "diner", "theatre"}},
      {{"bistro", "diner"}, {"northwest", "car", "hilton", "theatre"}},
      {{"theatre"}, {"northwest", "car", "hilton"}},
      {{"hilton", "ramada"}, {}},
      {{"car"}, {}}};
  for (int trip = 0; const auto& [closed, due] : cases) {
    CAPTURE(closed);
    agency.close_only(closed);
    const Ran ran =
        run_cli({"run", examples + "xtrans_trip.toml", "--set", "trip=" + std::to_string(++trip)});
    CAPTURE(ran.output, ran.errors);
    CHECK(ran.status == (due.empty() ? 1 : 0));
    CHECK(agency.booked(trip) == due);
  }
  CHECK_FALSE(agency.has_prepared());
}

}  // namespace
}  // namespace flextx::test
