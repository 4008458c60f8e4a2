// What flextx has stored must open in every later version. The samples in tests/fixtures never change.
#include <flextx/core.hpp>

#include "rm_adapters/common/log_tables.hpp"
#include "rm_adapters/postgres/prepared.hpp"
#include "rm_adapters/sqlite/redo.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/scratch.hpp"
#include "tm/engine/engine.hpp"
#include "tm/log/format.hpp"
#include "tm/log/operator_actions.hpp"
#include "tm/logical/script.hpp"
#include "tm/plans/codec.hpp"
#include "tm/remote/message.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

const tm::Uuid log_id = *tm::parse_uuid("11111111-1111-4111-8111-111111111111");
const tm::Uuid run_id = *tm::parse_uuid("22222222-2222-4222-8222-222222222222");
const tm::BranchId branch{tm::name_uuid("shop"), log_id, {run_id, 258}, "orders"};

std::string sample(const std::string& name) {
  return read_file(std::filesystem::path(FLEXTX_SOURCE_DIR) / "tests/fixtures/v1" / name);
}

TEST_CASE("version 1 of the XID opens") {
  const auto xid = rm::postgres::parse_gid(sample("postgres.gid"));
  REQUIRE(xid);
  CHECK(tm::parse_xid(*xid) == branch);
  CHECK(tm::to_xid(branch) == *xid);

  XID without_lengths = xid->raw();
  without_lengths.formatID = without_lengths.gtrid_length = without_lengths.bqual_length = 0;
  CHECK(tm::parse_xid(xa::Xid(without_lengths)) == branch);
}

TEST_CASE("version 1 of the directory log opens") {
  CHECK(tm::format::read_identity_file(sample("identity")) == log_id);
  CHECK(tm::format::read_incarnation_file(sample("run"), log_id, run_id) ==
        tm::format::CommitRecords{{258, {258, {{"orders", "receipt"}, {"stock", ""}}}}});
  CHECK(tm::format::read_heuristic_file(sample("heuristic")) ==
        tm::Heuristic{{run_id, 258}, "orders", tm::Outcome::rolled_back, "why"});
}

TEST_CASE("a decision and a heuristic outcome that tell the fates of other branches open") {
  const std::vector<tm::CommitRecord::Finished> fates{{"stock", tm::Outcome::committed}, {"fees.2", {}}};
  CHECK(tm::format::read_incarnation_file(sample("run.fates"), log_id, run_id) ==
        tm::format::CommitRecords{{258, {258, {{"orders", "receipt"}}, {}, fates}}});
  CHECK(tm::format::read_heuristic_file(sample("heuristic.fates")) ==
        tm::Heuristic{{run_id, 258}, "orders", tm::Outcome::rolled_back, "why", true, fates});
}

TEST_CASE("the records that tell a label, a key and an origin open, and are written as they were") {
  const std::string origin = "shop (process 7) on web";
  const tm::CommitRecord record{
      258, {{"orders", "receipt"}}, {}, {{"stock", tm::Outcome::committed}}, "checkout", "order 17"};
  CHECK(tm::format::read_incarnation_file(sample("run.caption"), log_id, run_id) ==
        tm::format::CommitRecords{{258, record}});
  CHECK(tm::format::read_origin(sample("run.caption")) == origin);
  CHECK(tm::format::read_origin(sample("run")).empty());
  base::Encoder records;
  tm::format::add_decision(records.raw(tm::format::origin_records(origin)), record);
  CHECK(tm::format::incarnation_file(log_id, run_id, records.bytes()) == sample("run.caption"));

  const tm::Heuristic heuristic{{run_id, 258}, "orders", tm::Outcome::rolled_back,        "why",
                                false,         {},       {"checkout", "order 17", origin}};
  CHECK(tm::format::read_heuristic_file(sample("heuristic.caption")) == heuristic);
  CHECK(tm::format::heuristic_file(log_id, heuristic) == sample("heuristic.caption"));
  CHECK(tm::codec::read_origin({{2, sample("decision.origin")}}) == origin);
}

TEST_CASE("the summary of a finished plan opens, also after a torn write") {
  std::string file = sample("ended") + sample("ended").substr(0, 20);
  file += tm::format::frame(file.size(), "later");
  const std::vector<std::string> frames = tm::format::whole_frames(file);
  REQUIRE(frames.size() == 2);
  CHECK(frames.back() == "later");
  const tm::codec::PlanSummary summary = tm::codec::decode_summary(frames.front());
  CHECK(summary.ended == base::Moment(base::Duration(100)));
  CHECK(summary.key == "order 17");
  CHECK(summary.origin == "shop (process 7) on web");
  CHECK(summary.parameters == Parameters{{"n", 5}});
  CHECK(summary.report.name == "trip");
  CHECK(summary.report.committed());
}

TEST_CASE("version 1 of the SQLite redo record and marker opens") {
  const Row before{1, 100};
  const Row after{1, nullptr, -2.5, "text", Blob{std::byte{0xFF}}};
  const rm::sqlite::Redo expected{
      tm::to_xid(branch),
      9,
      {{"t", "CREATE TABLE t (a)", {{{1}, rm::sqlite::digest(before), after}, {{2}}}}},
      {{"t", 5}}};
  CHECK((rm::sqlite::decode_redo(sample("redo")) == expected));

  const rm::sqlite::Database database(":memory:", {});
  database.execute(sample("marker.sql"));
  CHECK(rm::sqlite::Marker::read(database).serial == 9);
  CHECK(rm::sqlite::Marker::read(database).names(expected.xid));
  database.execute("UPDATE flextx_marker SET version = 2");
  CHECK_THROWS_WITH(rm::sqlite::Marker::read(database), has("a newer flextx"));
}

TEST_CASE("version 1 of a plan's journal and key opens") {
  const std::string journal = sample("plans");
  const tm::Uuid log = tm::format::read_header(journal, "flextxPL").log;
  const tm::StoredPlans plans = tm::format::read_journal_file(journal, log).plans;
  REQUIRE(plans.size() == 1);
  auto [definition, state, key] = tm::codec::read_plan(plans.begin()->second);
  CHECK(key == "order 7");
  CHECK((state.parameters == Parameters{{"note", "text"}, {"rate", 2.5}, {"trip", 7}}));
  CHECK(definition.accept == "seat and car and gate");
  CHECK(definition.steps.at(2).retry.every == 1h);
  CHECK(definition.dependencies.at(0).kind == Dependency::serial);
  CHECK(state.steps.at(0).effect == tm::flex::Effect::held);
  CHECK(tm::codec::held_transactions(plans) == std::set{state.steps.at(0).branch.value().transaction});
  CHECK((state.steps.at(1).results == Parameters{{"offer", "hertz"}}));
  CHECK(state.steps.at(2).failures == 1);
  CHECK(tm::flex::Program(definition).steps.at(0).held);

  const auto [name, claim] = tm::format::read_claim_file(sample("key"));
  CHECK(name == "order 7");
  CHECK(claim.plan == plans.begin()->first);
  CHECK(claim.expires);
  CHECK(tm::codec::decode_report(claim.report).step("car").effect == StepEffect::undone);
  CHECK((tm::codec::decode_values(sample("marker.results")) == Parameters{{"offer", "hertz"}}));
}

TEST_CASE("version 1 of the table log and of a logical branch's statements opens") {
  const Scratch scratch;
  rm::sqlite::Database(scratch / "log.db", {}).execute(sample("table_log.sql"));
  const auto log = tm::open_log(api::load_config(scratch.write(
      "flextx.toml", "name = 'shop'\nlog.resource = 'db'\nresources.db.url = 'sqlite:log.db'\n")));
  CHECK(log->id() == log_id);
  CHECK(log->dead_incarnations() == std::vector{run_id});
  const std::vector<tm::CommitRecord> decisions = log->read(run_id);
  REQUIRE(decisions.size() == 1);
  CHECK(decisions[0].sequence == 258);
  CHECK(decisions[0].participants.at(0) == tm::CommitRecord::Participant{"orders", "receipt"});
  CHECK(tm::Script(decisions[0].participants.at(1).script).describe() == "UPDATE t SET n = :n [n = 7]");
  CHECK(log->heuristics().at(0).detail == "why");
  CHECK(log->plans().orphans().size() == 1);
  CHECK(tm::codec::read_plan(log->plans().read_all().begin()->second).key == "order 7");
}

TEST_CASE("version 1 of a promise and of an operator's act and of a token opens") {
  const tm::remote::Place place{log_id, {run_id, 258}};
  const tm::CommitRecord promise =
      tm::format::read_incarnation_file(sample("promise"), log_id, run_id).at(259);
  CHECK(promise.superior.value().peer == "shop");
  CHECK((tm::remote::read_superior(*promise.superior) == std::pair(place, std::uint64_t{1})));
  CHECK(promise.participants.at(1).resource == "fees.2");
  CHECK((tm::remote::read_prepare_token(promise.participants.at(1).prepare_token) == place));

  const tm::OperatorAction action = tm::decode_action(tm::format::read_note_file(sample("act")));
  CHECK((action == tm::OperatorAction{place.transaction, tm::OperatorAction::Kind::retry, base::Moment(1s),
                                      "root@db1", true, "car", "SELECT 1", "why"}));

  const auto token =
      tm::remote::unseal(sample("token"), [](const std::string&) { return "0123456789abcdef"; });
  CHECK((token == tm::remote::Message{tm::remote::Kind::last_call,
                                      "shop",
                                      "stock",
                                      place,
                                      1,
                                      {},
                                      1,
                                      base::Moment(1s),
                                      {tm::remote::lineage_mark("shop")}}));
  CHECK(tm::parse_key(sample("resource.key")) ==
        tm::BranchId{branch.manager, log_id, place.transaction, "outbox.3"});
}

// Processes of two versions must agree on these, or they would take each other for dead, or replay twice.
TEST_CASE("a run's lock and a logical branch's marker keep their names") {
  struct Tables : rm::LogTables {
    using rm::LogTables::lock_of;
  };
  CHECK(Tables::lock_of("shop/run/" + tm::to_text(run_id)) == 5428107191765809952);

  const Scratch scratch;
  rm::sqlite::Database(scratch / "log.db", {}).execute(sample("table_log.sql"));
  tm::Engine engine(
      api::load_config(scratch.write(
          "flextx.toml", "name = 'shop'\nlog.resource = 'db'\nresources.db.url = 'sqlite:log.db'\n")),
      base::no_diagnostics);
  CHECK(engine.coordinator().replayer.marker(branch.transaction, "orders") ==
        "shop/111111111111/replay/orders/22222222-2222-4222-8222-222222222222.258");
}

TEST_CASE("version 1 of a transaction's key and of an added resource opens") {
  const Scratch scratch;
  rm::sqlite::Database(scratch / "log.db", {}).execute(sample("keys_and_resource.sql"));
  const Variable tenant("TENANT", scratch / "tenant.db");
  Manager manager(scratch.write("flextx.toml",
                                "name = 'shop'\nlog.resource = 'db'\nresources.db.url = 'sqlite:log.db'\n"));

  CHECK(manager.has_committed("order 17"));
  CHECK_FALSE(manager.has_committed("order 18"));
  CHECK(manager.begin().execute("tenant", "SELECT 7").one()[0] == 7);
}

TEST_CASE("a superior without its decision is damage") {
  constexpr std::uint8_t superior_record = 4;
  const std::string records =
      base::Encoder().u8(superior_record).u64(7).counted("shop").counted("part").take();
  const tm::Uuid log = tm::random_uuid();
  const tm::Uuid run = tm::random_uuid();
  CHECK_THROWS_AS(
      tm::format::read_incarnation_file(tm::format::incarnation_file(log, run, records), log, run),
      base::Malformed);
  CHECK_THROWS_AS(tm::format::read_decision_row(tm::format::row(records)), base::Malformed);
}

TEST_CASE("a file from a later version is refused as such") {
  std::string header = sample("identity");
  header[8] = 2;
  header = base::Encoder().raw(header.substr(0, 44)).u32(base::crc32c(header.substr(0, 44))).take();
  CHECK_THROWS_WITH(tm::format::read_identity_file(header), has("version 2, from a newer flextx"));
  CHECK_THROWS_WITH(tm::format::read_decision_row("\2"), has("a newer flextx"));
}

}  // namespace
}  // namespace flextx::test
