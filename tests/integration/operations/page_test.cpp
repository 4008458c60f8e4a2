// The daemon's status page.
#include <regex>

#include "tests/integration/operations/wreck.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::test {
namespace {

const std::string markup = "<script>document.title='run'</script><img src=x>";

// A plan that is stuck on a compensation whose error quotes markup, and one that waits with a step prepared.
struct Troubled {
  Troubled() {
    run_to_the_gate(manager,
                    gated_plan("SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = \"" + markup + "\"", 0).build());
    PlanBuilder trip("trip");
    trip.add(Step("northwest").resource("postgres").run(Bank::deposit_sql(1, 999), 1));
    trip.add(Step("united").instead_of("northwest").resource("postgres").run(Bank::deposit_sql(1, 2)));
    trip.add(Step("car").resource("mysql").after_success("northwest").run("SELECT 1").compensate("SELECT 1"));
    trip.add(Step("gate")
                 .resource("postgres")
                 .after_success("northwest")
                 .run("SELECT :traveller FROM gate")
                 .retry({5, 1h}));
    trip.add(Step("tickets").resource("mysql").after_success("car and gate").run("SELECT 1"));
    const PlanRun run = manager.submit(trip.build(), {{"traveller", "Ann"}}, {.key = "<img> 17"});
    REQUIRE(eventually([&] { return !run.report().step("gate").error.empty(); }));
    trip_id = run.report().id;
    REQUIRE(daemon.comes_to_show("/", "stuck_plan"));
    REQUIRE(daemon.comes_to_show("/", "<title>gate: attempt 1 failed: an error that"));
  }

  Bank bank{both_servers, "[timeouts]\ndelivery = '100ms'\n"};
  Manager manager;
  Daemon daemon;
  std::string trip_id;
};

std::string short_form_of(const std::string& id) {
  return tm::to_short_text(tm::parse_transaction_id(id).value());
}

// What a reader sees of the first row that has that text.
std::string row_with(const std::string& page, const std::string& text) {
  const std::size_t start = page.rfind("<tr>", page.find(text));
  REQUIRE(start != std::string::npos);
  return std::regex_replace(page.substr(start, page.find('\n', start) - start), std::regex("(<[^>]*>)+"),
                            "|");
}

// The full id to which the first link leads.
std::string first_link_in(const std::string& page) {
  std::smatch link;
  REQUIRE(std::regex_search(page, link, std::regex("href='\\?id=([^']+)'")));
  return link[1];
}

TEST_CASE("the status page says what a transaction is, and has a view of it") {
  Wreck wreck(true, {}, {.key = "order <17>", .label = "check&out"});
  // Without one of its resources, the daemon cannot finish it.
  wreck.bank.configure(Bank::resource("postgres", wreck.bank[Engine::postgres].url()) +
                       Bank::resource("mysql", wreck.bank[Engine::mysql].url()));
  const Daemon daemon;
  REQUIRE(daemon.comes_to_show("/", "check&#38;out"));
  const std::string page = daemon.get("/").body;
  const std::string id = first_link_in(page);
  const std::string row = row_with(page, "check&#38;out");
  CHECK(row.starts_with("|" + short_form_of(id) + "|check&#38;out|key: order &#60;17&#62;|"));
  CHECK_THAT(row.substr(2), has("(process ") && !has(short_form_of(id)) && !has(id));

  for (const std::string& name : {id, short_form_of(id)}) {
    CHECK_THAT(daemon.get("/?id=" + name).body,
               has("<h1>Transaction check&#38;out</h1>") && has("<dt>Id<dd><code>" + id) &&
                   has("<dt>Key<dd>order &#60;17&#62;") && has("<dt>Origin") &&
                   has("<dt>Decision<dd>commit") && has("<td>hooked<td>unknown"));
  }
  const net::HttpResponse missing = daemon.get("/?id=<img>");
  CHECK(missing.status == 404);
  CHECK_THAT(missing.body, has("Nothing unfinished has that id") && !has("<img"));
}

TEST_CASE("the status page shows a plan's parameters, and errors that quote them, only if it is told to") {
  const std::string timeouts = "[timeouts]\ndelivery = '100ms'\n";
  Bank bank({Engine::postgres}, timeouts);
  Manager manager;
  const std::string bad_cast = "SELECT CAST(upper(:card) AS int)";
  PlanBuilder plan("charge");
  plan.add(Step("reserve").resource("postgres").run(Bank::deposit_sql(1)).compensate(bad_cast));
  plan.add(Step("pay").resource("postgres").after_success("reserve").run(bad_cast));
  const std::string id = manager.submit(plan.build(), {{"card", "visa<4111"}}).report().id;
  Daemon daemon;
  REQUIRE(daemon.comes_to_show("/", "stuck_plan"));
  CHECK_THAT(row_with(daemon.get("/").body, "stuck_plan").substr(2), !has(short_form_of(id)) && !has(id));
  for (const std::string& path : {std::string("/"), "/?id=" + id})
    CHECK_THAT(daemon.get(path).body, has("an error that flextx show prints") && !has(";4111"));
  CHECK_THAT(daemon.get("/?id=" + id).body, has("<td>card<td><span class=note>hidden"));

  bank.switch_to({}, timeouts + "[daemon]\nshow_parameters = true\n");
  kill(daemon.process().id(), SIGHUP);
  CHECK(daemon.comes_to_show("/?id=" + id, "<td>card<td>visa&#60;4111"));
  CHECK_THAT(daemon.get("/").body, has("VISA&#60;4111"));
}

TEST_CASE_METHOD(Troubled, "the status page draws each step's state and escapes users' text") {
  const std::string page = daemon.get("/").body;
  CHECK_THAT(page,
             has("1 thing needs attention") && has("&#60;script&#62;") && !has("<script") && !has("<img"));
  CHECK_THAT(page, has("<title>united: prepared</title>") && has("<title>tickets: not started</title>"));
  CHECK_THAT(page, !has("http:") && !has("https:"));
}

// ./dev page installs the browser, and runs this.
TEST_CASE_METHOD(Troubled, "a browser shows the status page and runs nothing of it", "[.][browser]") {
  const auto browse = [&](const std::string& task, const std::string& query = "") {
    return run({"chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking",
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server",
                "--window-size=1280,900", "--user-data-dir=" + (bank.scratch() / "browser").string(), task,
                daemon.url() + query});
  };
  const std::string document = browse("--dump-dom").output;
  CHECK_THAT(document, has("<title>flextx: ") && has("&lt;script&gt;") && !has("<script") && !has("<img"));
  CHECK_THAT(document, has(R"(<rect class="held")") && has(R"(<rect class="bad")") && has("</text></g>"));
  std::filesystem::path picture = required_variable("FLEXTX_TEST_SCREENSHOT");
  CHECK(browse("--screenshot=" + picture.string()).status == 0);

  const std::string query = "?id=" + trip_id;
  CHECK_THAT(browse("--dump-dom", query).output, has("<h1>Plan trip</h1>") && !has("<img"));
  CHECK(browse("--screenshot=" + picture.replace_filename("page-plan.png").string(), query).status == 0);
}

}  // namespace
}  // namespace flextx::test
