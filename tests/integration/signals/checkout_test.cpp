// The order of examples/checkout, with nothing but flextx run --detach, flextx signal and the daemon.
#include <boost/algorithm/string/replace.hpp>

#include "tests/integration/signals/office.hpp"

namespace flextx::test {
namespace {

const std::filesystem::path example = FLEXTX_SOURCE_DIR "/examples/checkout";

const Words as_before{"cup 10", "pot 5", "tea 20"};
const Words refunded{"cup 10", "pot 5", "tea 20", "charged 30", "refunded 30"};
const Words shipped{"cup 9", "pot 5", "tea 18", "charged 30", "shipped 1 for 30 by ann"};

class Checkout {
 public:
  Checkout() {
    REQUIRE(comes_to_print(payments_, "\n"));
    port_.emplace("PAYMENTS_PORT", std::to_string(std::stoi(payments_.output())));
    // A step that the test holds up must not give up first.
    scratch_.write("flextx.toml",
                   read_file(example / "flextx.toml") + "[timeouts]\nlock = '5m'\nserver = '6m'\n");
    for (const std::string name : {"orders", "stock", "shipping"})
      open(name).query("PRAGMA journal_mode = WAL; " + read_file(example / (name + ".sql")));
    exits_with(0, {"init"});
  }

  void place(const std::string& order = "1", const std::string& total = "30") const {
    exits_with(0, {"run", plan_, "--detach", "--key", "order", "--set", "order=" + order, "--set",
                   "total=" + total});
  }
  void shorten_the_wait() {
    plan_ = scratch_.write("order.toml", boost::replace_all_copy(read_file(plan_), "\"3d\"", "\"200ms\""));
  }
  static void approve() { exits_with(0, {"signal", "order", "approved", "--set", "by=ann"}); }
  static void reject() { exits_with(0, {"signal", "order", "approved", "--reject"}); }

  void start_daemon() { daemon_.emplace(Words{FLEXTX_CLI, "daemon"}); }
  void kill_daemon() { REQUIRE(daemon_->kill() == killed); }

  static void await_step(const std::string& step, const std::string& state) {
    const auto is_there = [&] {
      const std::string shown = run_cli({"show", "order", "--json"}).output;
      const std::size_t at = shown.find(R"({"name":")" + step + '"');
      return at != std::string::npos && field_of(shown.substr(at), "description").starts_with(state);
    };
    REQUIRE(eventually(is_there));
  }
  void await_request(const std::string& request) const { REQUIRE(comes_to_print(payments_, request)); }
  std::size_t count_requests(const std::string& request) const {
    const std::string all = payments_.output();
    return (all.size() - boost::replace_all_copy(all, request, "").size()) / request.size();
  }

  // Nobody can write there for as long as the result lives.
  Client hold_up(const std::string& database) const {
    Client obstacle = open(database);
    obstacle.query("BEGIN IMMEDIATE");
    return obstacle;
  }

  // No lock stops a reader, so until the second call a query of the lines never ends.
  void hold_up_lines() const {
    open("orders").query(R"(ALTER TABLE lines RENAME TO real_lines;
        CREATE VIEW lines AS WITH RECURSIVE up(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM up)
        SELECT -n AS order_id, n AS item, n AS count FROM up)");
  }
  void free_lines() const { open("orders").query("DROP VIEW lines; ALTER TABLE real_lines RENAME TO lines"); }

  Words books() const {
    const Client all = open("stock");
    for (const std::string name : {"payments", "shipping"})
      all.query(("ATTACH '" + (scratch_ / (name + ".db")).string()).append("' AS ").append(name));
    Words lines;
    for (const auto& row : all.query(R"(
        SELECT * FROM (SELECT name || ' ' || count FROM items ORDER BY name)
        UNION ALL SELECT 'charged ' || amount FROM charges
        UNION ALL SELECT 'refunded ' || amount FROM refunds LEFT JOIN charges ON charges.id = charge
        UNION ALL SELECT 'shipped ' || s.order_id || ' for ' || amount || ' by ' || approved_by
                  FROM shipments s LEFT JOIN charges ON charges.id = charge)"))
      lines.push_back(row.at(0));
    return lines;
  }

  void check_end(const Words& expected, const std::string& outcome) const {
    CHECK(eventually([&] { return leftovers().empty(); }));
    INFO(daemon_->errors());
    CHECK(leftovers().empty());
    CHECK(books() == expected);
    CHECK(exits_with(0, {"list"}) == "Nothing is unfinished.\n");
    CHECK_THAT(exits_with(0, {"show", "order"}), has(outcome));
  }

 private:
  Client open(const std::string& name) const {
    Client client(Engine::sqlite, "sqlite:" + (scratch_ / (name + ".db")).string());
    client.query("PRAGMA busy_timeout = 60000");
    return client;
  }

  // Plans, signals, markers and prepared branches.
  Words leftovers() const {
    Words left;
    for (const auto& file : std::filesystem::directory_iterator(scratch_ / "flextx-log")) {
      if (file.path().extension() == ".plans" || has("signal").match(file.path().filename()))
        left.push_back(file.path().filename());
    }
    for (const char* const name : {"orders", "stock", "shipping"}) {
      for (const auto& row : open(name).query("SELECT id FROM flextx_steps")) left.push_back(row.at(0));
    }
    return left;
  }

  Scratch scratch_;
  Variable config_{"FLEXTX_CONFIG", scratch_ / "flextx.toml"};
  Process payments_{Words{FLEXTX_PAYMENTS, scratch_ / "payments.db"}};
  std::optional<Variable> port_;
  std::string plan_ = example / "order.toml";
  std::optional<Process> daemon_;
};

TEST_CASE("the example's script ships one order, refunds one and refuses one") {
  const Ran ran = run({example / "run.sh", FLEXTX_BUILD_DIR});
  INFO(ran.output << ran.errors);
  CHECK(ran.status == 0);
  CHECK(ran.output.ends_with(
      "stock: cup 9,pot 5,tea 18\ncharged: 30,60\nrefunded: 60\nshipped: order 1 approved by ann\n"));
}

TEST_CASE_METHOD(Checkout,
                 "an order waits with its stock reserved and its charge made, and ships once approved") {
  start_daemon();
  place();
  await_step("approval", "waiting");
  CHECK(books() == Words{"cup 9", "pot 5", "tea 18", "charged 30"});
  approve();
  check_end(shipped, "decision: committed");
}

TEST_CASE_METHOD(Checkout, "an order that is rejected is refunded and restocked") {
  start_daemon();
  place();
  await_step("approval", "waiting");
  reject();
  check_end(refunded, "the signal 'approved' was rejected");
}

TEST_CASE_METHOD(Checkout, "an order that nobody approves in time is refunded and restocked") {
  shorten_the_wait();
  place();
  start_daemon();
  check_end(refunded, "the signal 'approved' timed out");
  CHECK_THAT(exits_with(1, {"signal", "order", "approved", "--set", "by=ann"}), has("too late"));
}

TEST_CASE_METHOD(Checkout,
                 "an order whose charge is declined, or whose second line is out of stock, changes nothing") {
  const bool is_declined = GENERATE(true, false);
  is_declined ? place("1", "5000") : place("3");
  start_daemon();
  check_end(as_before, is_declined ? "answered with 402" : "because reserve: ");
  CHECK(count_requests("POST") == (is_declined ? 1 : 0));
}

TEST_CASE_METHOD(Checkout, "an order ships once if the daemon is killed in any of its steps") {
  const auto [step, database] = GENERATE(table<std::string, std::string>(
      {{"lines", ""}, {"reserve", "stock"}, {"charge", "payments"}, {"approval", ""}, {"ship", "shipping"}}));
  CAPTURE(step);
  place();
  if (step != "approval") approve();
  if (step == "lines") hold_up_lines();
  {
    const std::optional<Client> obstacle = database.empty() ? std::nullopt : std::optional(hold_up(database));
    start_daemon();
    await_step(step, step == "approval" ? "waiting" : "running");
    if (step == "charge") await_request("POST /charges");
    kill_daemon();
  }
  if (step == "lines") free_lines();
  if (step == "approval") approve();
  start_daemon();
  check_end(shipped, "decision: committed");
  // The service has made that charge, and its reply has reached nobody.
  CHECK(count_requests("POST /charges") == (step == "charge" ? 2 : 1));
}

TEST_CASE_METHOD(Checkout, "an order is undone once if the daemon is killed in either compensation") {
  const std::string database = GENERATE("payments", "stock");
  CAPTURE(database);
  place();
  start_daemon();
  await_step("approval", "waiting");
  {
    const Client obstacle = hold_up(database);
    reject();
    database == "payments" ? await_request("POST /refunds") : await_step("charge", "compensated");
    kill_daemon();
  }
  start_daemon();
  check_end(refunded, "the signal 'approved' was rejected");
  CHECK(count_requests("POST /refunds") == (database == "payments" ? 2 : 1));
}

TEST_CASE_METHOD(Checkout, "an order ends right if the daemon is killed whenever the books have changed",
                 "[.]") {
  const std::string verdict = GENERATE("approved", "rejected", "timed out");
  CAPTURE(verdict);
  if (verdict == "timed out") shorten_the_wait();
  place();
  if (verdict != "timed out") verdict == "approved" ? approve() : reject();
  const Words& expected = verdict == "approved" ? shipped : refunded;
  for (Words seen = books(); seen != expected; seen = books()) {
    start_daemon();
    const auto deadline = std::chrono::steady_clock::now() + 60s;
    // With no pause, so that the kill comes before the log has heard of the change.
    while (books() == seen) {
      if (std::chrono::steady_clock::now() > deadline) FAIL("the order does not go on");
    }
    kill_daemon();
  }
  start_daemon();
  check_end(expected, verdict == "approved" ? "decision: committed" : verdict);
}

}  // namespace
}  // namespace flextx::test
