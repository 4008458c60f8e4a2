// The samples of plans that reach outside, and of signals. Like those of formats_test.cpp, they never change.
#include "sql/sql_type.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/scratch.hpp"
#include "tm/flex/uses.hpp"
#include "tm/log/format.hpp"
#include "tm/plans/codec.hpp"

namespace flextx::test {
namespace {

std::string stored_sample(const std::string& name) {
  return read_file(std::filesystem::path(FLEXTX_SOURCE_DIR) / "tests/fixtures" / name);
}

TEST_CASE("version 3 of a plan opens with its requests, rows, signal and transaction") {
  const std::string journal = stored_sample("v3/plans");
  const tm::format::Header ids = tm::format::read_header(journal, "flextxPL");
  const tm::Slots slots = tm::format::read_journal_file(journal, ids.log).plans.at({ids.incarnation, 258});
  const auto [definition, state, key] = tm::codec::read_plan(slots);
  const tm::flex::StepDefinition& charge = definition.steps.at(1);
  CHECK(charge.retries_forever());
  CHECK(charge.run.request.value().json == R"({"amount":":lines.price"})");
  CHECK(charge.run.request.value().headers.at("X-Item") == ":lines.item");
  CHECK(charge.compensate.request.value().path == "/charges/:charge.id");
  CHECK(sql::items_of(state.parameters.at("items")) == Row{1, 2});
  CHECK(state.submitter.value().transaction == tm::TransactionId{ids.incarnation, 257});
  CHECK(state.submitter.value().marked == "orders");
  CHECK(state.submitter.value().resources == std::vector<std::string>{"stock"});

  // Release 1.0 has to read these before it recovers anything.
  for (auto slot = slots.lower_bound(3); slot != slots.end(); ++slot) CHECK(slot->second.front() == 1);

  const tm::flex::Program program(definition);
  const tm::flex::Rows rows = tm::flex::rows_for(program, state, 1);
  REQUIRE(rows.size() == 2);
  CHECK((rows.back() == Parameters{{"lines.item", 2}, {"lines.price", "2.20"}}));
  CHECK(sql::type_of(rows.back().at("lines.price")) == sql::SqlType::decimal);

  const tm::flex::Signal sent =
      tm::codec::decode_signal(tm::format::read_note_file(stored_sample("v1/signal")));
  CHECK((sent == tm::flex::Signal{"approved", tm::flex::Signal::Kind::rejected, {{"by", "ann"}}}));
  CHECK(sent.sent == base::Moment(base::Duration(200)));
  CHECK((state.steps.at(program.signals.at("approved")).signal == sent));
}

TEST_CASE("a plan that uses nothing new is written in version 1") {
  tm::flex::Definition definition{"saga"};
  definition.steps.push_back({.name = "only", .resource = "orders", .run = {{{"SELECT 1"}}}});
  tm::Slots slots = tm::codec::slots_of(definition, {{}, {{"n", 1}}}, "key", "origin");
  tm::codec::put_progress(slots, 0, {});
  for (const auto& [number, bytes] : slots) CHECK(bytes.front() == 1);
}

}  // namespace
}  // namespace flextx::test
