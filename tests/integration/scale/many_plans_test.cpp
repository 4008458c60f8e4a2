// What keeps very many plans, and very many journals, cheap. ./dev bench signals measures the cost.
#include <boost/algorithm/string/find_iterator.hpp>
#include <boost/algorithm/string/finder.hpp>

#include "tests/integration/operations/desk.hpp"
#include "tm/engine/engine.hpp"
#include "tm/plans/codec.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

using Journals = tm::PlanStore::JournalKind;

std::unique_ptr<tm::DecisionLog> begin_log(const Bank& bank) {
  std::unique_ptr<tm::DecisionLog> log = tm::open_log(api::load_config(bank.config()));
  log->begin_incarnation();
  return log;
}

std::ptrdiff_t occurrences(const std::string& text, const std::string& part) {
  return std::distance(boost::make_find_iterator(text, boost::first_finder(part)), {});
}

// Oldest first, in one journal that nobody owns. Each waits for the signal "go".
std::vector<std::string> leave_waiting_plans(const Bank& bank, std::uint64_t count,
                                             const std::optional<tm::flex::CodeName>& code = {}) {
  tm::flex::Definition definition{.name = "p", .steps = {{.name = "wait", .signal = "go"}}};
  if (code) definition.steps.push_back({.name = "own", .run = {.code = code}, .compensate = {.code = code}});
  const auto log = begin_log(bank);
  const auto journal = log->plans().journal(code ? Journals::code : Journals::sql);
  std::vector<std::string> ids;
  for (std::uint64_t sequence = 1; sequence <= count; ++sequence) {
    const tm::TransactionId id{log->incarnation(), sequence};
    journal->put(id, tm::codec::slots_of(definition, {base::system_clock().moment()}, "", ""));
    ids.push_back(tm::to_text(id));
  }
  return ids;
}

Process daemon_under(const std::string& limit) {
  return Process(Words{"sh", "-c", "ulimit " + limit + " && exec \"$0\" daemon", FLEXTX_CLI});
}

TEST_CASE("one plan can be read from whichever journal has it") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::sqlite});
  CAPTURE(protocols);
  const Bank bank({Engine::sqlite}, "", protocols);
  const auto log = begin_log(bank);
  const auto journal = log->plans().journal(Journals::code);
  const tm::TransactionId own{log->incarnation(), 1};
  const tm::TransactionId erased{log->incarnation(), 2};
  const tm::TransactionId restored{tm::name_uuid("another"), 1};
  for (const tm::TransactionId& plan : {own, erased, restored})
    journal->sync(journal->put(plan, {{0, "a"}, {1, "b"}}));
  journal->put(own, {{1, "c"}});
  journal->sync_at_leisure(journal->erase(erased));

  CHECK((log->plans().read(own) == tm::Slots{{0, "a"}, {1, "c"}}));
  CHECK((log->plans().read(restored) == tm::Slots{{0, "a"}, {1, "b"}}));
  CHECK_FALSE(log->plans().read(erased));
}

TEST_CASE("a table log's journal is not written again when it changes hands") {
  const Engine host = GENERATE(from_range(all_engines));
  CAPTURE(host);
  Bank bank({host}, "", {host});
  const tm::TransactionId plan = tm::parse_transaction_id(leave_waiting_plans(bank, 1).front()).value();
  for (const std::int64_t owner : {2, 3, 4}) {
    const auto log = begin_log(bank);
    const auto adoption =
        log->plans().adopt(log->plans().orphans().at(0), [](const auto&, const auto&) { return true; });
    adoption.value().journal->sync(adoption.value().journal->put(plan, {{9, std::to_string(owner)}}));
    CHECK(log->plans().read_all().at(plan).at(9) == std::to_string(owner));
    CHECK(bank[host].number("SELECT COUNT(*) FROM flextx_log WHERE id LIKE '%/frame/%'") == owner);
  }
}

TEST_CASE("the daemon counts the plans that it does not list, and shows any that is asked for") {
  const Bank bank({Engine::sqlite});
  const std::vector<std::string> ids = leave_waiting_plans(bank, 510);
  leave_waiting_plans(bank, 520, tm::flex::CodeName{"unknown"});
  Daemon daemon;
  REQUIRE(daemon.log_decides("started"));
  const std::string told = daemon.process().errors();
  CHECK(occurrences(told, "was taken over") == 100);
  CHECK(occurrences(told, "is kept, and cannot go on here") == 100);
  CHECK_THAT(told, has("has taken over 510 plans in all") && has("further plans cannot go on here"));

  CHECK_THAT(daemon.get("/metrics").body, has("\"running_plan\"} 510\n") && has("\"waiting_plan\"} 520\n"));
  CHECK_THAT(daemon.get("/").body, has("shows all 510.") && has("shows all 520.") && has("520 things need") &&
                                       has(ids.front()) && !has(ids.back()));
  CHECK_THAT(daemon.get("/?id=" + ids.back()).body, has("<h1>Plan p</h1>") && has(ids.back()));
}

TEST_CASE("a daemon that may open too few files for all journals says so, and takes them in turn") {
  const Bank bank({Engine::sqlite});
  std::vector<std::string> ids(24);
  for (std::string& id : ids) id = leave_waiting_plans(bank, 1).front();
  for (const auto& file : std::filesystem::directory_iterator(bank.log_directory()))
    CHECK((file.path().extension() != ".plans" || file.file_size() <= std::size_t{16} * 1024));

  const auto tells = [](const Process& daemon, const char* text) {
    return eventually([&] { return daemon.errors().find(text) != std::string::npos; });
  };
  {
    const Process raises_its_limit = daemon_under("-S -n 80");
    REQUIRE(tells(raises_its_limit, "started"));
    CHECK(occurrences(raises_its_limit.errors(), "was taken over") == 24);
  }
  const Process daemon = daemon_under("-n 80");
  REQUIRE(tells(daemon, "started"));
  CHECK(occurrences(daemon.errors(), "was taken over") == 20);
  CHECK_THAT(daemon.errors(), has("raise its limit on open files"));
  for (const std::string& id : ids) CHECK(run_cli({"signal", id, "go"}).status == 0);
  CHECK(eventually([&] { return occurrences(daemon.errors(), "has committed") == 24; }));
}

}  // namespace
}  // namespace flextx::test
