// The forms in which an operator can name a transaction, and the limits on what is kept of finished plans.
#include <boost/algorithm/hex.hpp>

#include "base/bytes.hpp"
#include "tests/support/catch.hpp"
#include "tm/plans/summaries.hpp"
#include "tm/protocol/printed_xid.hpp"

namespace flextx::test {
namespace {

// Its number has a zero byte, a backslash, a tab, a line feed and a space.
const tm::BranchId awkward{
    tm::name_uuid("shop"), tm::name_uuid("log"), {tm::name_uuid("run"), 0x0006200A095C0030}, "orders"};

TEST_CASE("the short form of an id is the same in every release") {
  CHECK(tm::to_short_text(*tm::parse_transaction_id("22222222-2222-4222-8222-222222222222.258")) ==
        "f2ab2a20d2");
}

TEST_CASE("an encoded XID is found amid other text, and not if it is cut short or damaged") {
  const std::string gtrid(tm::to_xid(awkward).gtrid());
  const std::string encoded =
      GENERATE_COPY(boost::algorithm::hex(gtrid), boost::algorithm::hex_lower(gtrid), base::to_base64(gtrid));
  CHECK(tm::find_encoded_gtrid("1179932721 | " + encoded + "_6f72").value().transaction ==
        awkward.transaction);
  CHECK_FALSE(tm::find_encoded_gtrid(encoded.substr(0, encoded.size() - 1)));
  CHECK_FALSE(tm::find_encoded_gtrid(std::string(encoded).replace(40, 1, "?")));
}

TEST_CASE("the bytes of an XID are recognised however a client has printed its zeros") {
  const std::map<char, std::string> replacements =
      GENERATE(std::map<char, std::string>{{'\0', ""}}, std::map<char, std::string>{{'\0', " "}},
               std::map<char, std::string>{{'\0', "\\0"}, {'\\', "\\\\"}, {'\t', "\\t"}, {'\n', "\\n"}});
  const xa::Xid xid = tm::to_xid(awkward);
  std::string printed;
  for (const char byte : xid.gtrid())
    printed += replacements.contains(byte) ? replacements.at(byte) : std::string(1, byte);
  CHECK(tm::is_raw_form_of(xid, printed + "orders"));
  tm::BranchId next = awkward;
  ++next.transaction.sequence;
  CHECK_FALSE(tm::is_raw_form_of(tm::to_xid(next), printed + "orders"));
  CHECK_FALSE(tm::is_raw_form_of(xid, printed.substr(0, 50)));
}

TEST_CASE("plans that commit cannot use up the summaries of the others, or of the next hour") {
  tm::SummaryAllowance allowance;
  tm::codec::PlanSummary summary;
  summary.report.outcome = PlanOutcome::committed;
  std::size_t kept = 0;
  for (std::size_t i = 0; i < tm::SummaryAllowance::most_in_an_hour + 10; ++i)
    kept += allowance.admit({}, summary, false) ? 1 : 0;
  CHECK(kept == tm::SummaryAllowance::most_in_an_hour);
  CHECK(allowance.admit({}, summary, true));
  CHECK(allowance.admit({}, {.report = {.outcome = PlanOutcome::rolled_back}}, false));
  summary.ended += std::chrono::hours(1);
  CHECK(allowance.admit({}, summary, false));
}

TEST_CASE("a summary that is too long keeps its name, its key and its outcome") {
  tm::codec::PlanSummary summary{.key = "order 17", .parameters = {{"text", std::string(100'000, 'x')}}};
  summary.report = {
      .name = "trip", .outcome = PlanOutcome::committed, .steps = std::vector<StepReport>(5000)};
  const std::string bytes = tm::SummaryAllowance().admit({}, summary, false).value().bytes;
  CHECK(bytes.size() <= tm::SummaryAllowance::most_bytes);
  const tm::codec::PlanSummary kept = tm::codec::decode_summary(bytes);
  CHECK(kept.key == "order 17");
  CHECK(kept.report.name == "trip");
  CHECK(kept.report.committed());
}

}  // namespace
}  // namespace flextx::test
