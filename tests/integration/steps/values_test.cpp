// What goes into a request, what comes out of a reply, and what must not be kept of either.
#include <boost/algorithm/hex.hpp>
#include <boost/algorithm/string/replace.hpp>

#include "tests/integration/steps/shop.hpp"
#include "tests/support/administration.hpp"

namespace flextx::test {
namespace {

TEST_CASE("values arrive as data in the path and the query and the headers and the body") {
  const Shop shop(always(""));
  const std::string steps = R"(
[[step]]
name = "s"
[step.run]
endpoint = "pay"
path = "/a/:text/b:cancel?q=:text&n=:n"
headers = { X-Text = ":text" }
json = { ids = ":ids", inner = [{ text = ":text" }, "::text", 1.5, true], none = ":none" }
)";
  Parameters values{{"text", "../x?y=\"1\"&:n#"}, {"n", -3}, {"none", nullptr}, {"ids", List{1, "a", true}}};
  REQUIRE(shop.run(steps, values).committed());
  const std::string encoded = "..%2Fx%3Fy%3D%221%22%26%3An%23";
  CHECK(shop.calls() == Lines{"POST /a/" + encoded + "/b:cancel?q=" + encoded + "&n=-3"});
  CHECK(shop.headers("X-Text") == Lines{values["text"].text()});
  CHECK(shop.service.requests()[0].body ==
        R"({"ids":[1,"a",true],"inner":[{"text":"../x?y=\"1\"&:n#"},":text",1.5,true],"none":null})");

  for (const char* bad : {"..", "a\r\nX-Admin: 1"}) {
    values["text"] = bad;
    const PlanReport report = shop.run(steps, values);
    CHECK_THAT(report.reason, has("was not sent"));
    CHECK(report.attention.empty());
  }
  CHECK(shop.calls().size() == 1);
}

TEST_CASE("a request's path follows that of the endpoint's url") {
  const MockService service(always(""));
  const Shop shop(always(""), "[endpoints.v1]\nurl = '" + service.url() + GENERATE("/v1'\n", "/v1/'\n"));
  CHECK(shop.run("[[step]]\nname = 's'\nrun = { endpoint = 'v1', path = '/charges' }").committed());
  CHECK(service.requests().at(0).target == "/v1/charges");
}

TEST_CASE("a decimal keeps every digit from a service to a database and back") {
  const Engine engine = GENERATE(from_range(both_servers));
  Shop shop(always(R"({"fee": 12345678901234567.10, "rate": 1.000000000000000001E+2})"), "", {engine});
  shop.bank[engine].query("CREATE TABLE fees (fee DECIMAL(30, 2), rate DECIMAL(30, 16))");
  const PlanReport report =
      shop.run(charge + "[[step]]\nname = 'note'\nresource = '" + to_string(engine) + R"toml('
run = ["INSERT INTO fees VALUES (:charge.fee + 0.10, :charge.rate)", "SELECT fee, rate FROM fees"]
[[step]]
name = "tell"
run = { endpoint = "pay", path = "/fees/:note.fee", json = [":note.fee", ":note.rate"] })toml");
  REQUIRE(report.reason.empty());
  CHECK(shop.calls().at(1) == "POST /fees/12345678901234567.20");
  CHECK(shop.service.requests()[1].body == "[12345678901234567.20,100.0000000000000001]");
}

TEST_CASE("the fields of a nested reply are bound on every engine and are sent on as they came") {
  const Engine engine = GENERATE(from_range(all_engines));
  const std::string card = R"({"owner":{"name":"O'Néill"},"cap":1.50})";
  Shop shop(always(R"({"paid": true, "memo": null, "n": -7, "card": )" + card + "}"), "", {engine});
  shop.bank[engine].query(
      std::string("CREATE TABLE notes (name TEXT, paid BOOLEAN, memo TEXT, n INT, card ") +
      (engine == Engine::sqlite ? "TEXT)" : "JSON)"));
  const PlanReport report =
      shop.run(charge + "[[step]]\nname = 'note'\nresource = '" + to_string(engine) + R"toml('
when = "charge.card.cap = 1.5"
run = "INSERT INTO notes VALUES (:charge.card.owner.name, :charge.paid, :charge.memo, :charge.n, :charge.card)"
[[step]]
name = "tell"
run = { endpoint = "pay", json = [":charge.card", ":charge.paid"] })toml");
  REQUIRE(report.reason.empty());
  const Rows rows = shop.bank[engine].query("SELECT name, n, card FROM notes WHERE paid AND memo IS NULL");
  REQUIRE(rows.size() == 1);
  CHECK(rows[0][0] + rows[0][1] == "O'Néill-7");
  CHECK_THAT(rows[0][2], has(R"({"name":)") && has("1.5"));
  CHECK(shop.service.requests().at(1).body == "[" + card + ",true]");
}

// Every byte that either kind of log has.
std::string bytes_of_log(Bank& bank) {
  std::string bytes;
  if (const std::optional<Engine> host = bank.protocols().log_host) {
    for (const auto& row : bank[*host].query("SELECT * FROM flextx_log")) {
      for (const std::string& field : row)
        bytes += field.starts_with("\\x") ? boost::algorithm::unhex(field.substr(2)) : field;
    }
    return bytes;
  }
  for (const auto& file : std::filesystem::recursive_directory_iterator(bank.log_directory())) {
    if (file.is_regular_file()) bytes += read_file(file.path());
  }
  return bytes;
}

// It repeats the secrets whole, in part, and with their punctuation escaped.
Response echo_secrets(const Request& request) {
  const std::string token = net::find_header(request.headers, "Authorization");
  const std::string cookie = net::find_header(request.headers, "Cookie");
  const std::string session = cookie.substr(8, cookie.find(';') - 8);
  const std::string echo = R"({"id":"kept-id","a":")" + boost::replace_all_copy(token, "+", "\\u002B") +
                           R"(","b":{"c":[")" + session + R"("]},"d":")" +
                           boost::replace_all_copy(token.substr(7), "+", "%2B") + R"(","e":")" +
                           request.target + "\"}";
  return {request.method == "POST" ? 200U : 400U, echo};
}

TEST_CASE("no secret reaches the log or a report or a diagnostic even if the service repeats it") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  const MockService service(echo_secrets);
  const Variable token("PAY_TOKEN", "Tk4hush81+Zq9hush27");
  const Variable hook("PAY_URL", service.url() + "/hooks/W3hush5500aa");
  const Heard heard;
  Shop shop(always(""), R"([endpoints.echo]
url = "${PAY_URL}"
headers = { Authorization = "Bearer ${PAY_TOKEN}", Cookie = "session=${file:session}; theme=dark" }
)" + impatient,
            {Engine::sqlite, Engine::postgres}, protocols);
  shop.bank.scratch().write("session", "S7hush1234\n");
  const std::string steps = "[[step]]\nname = 'charge'\nrun = { endpoint = 'echo' }\n";
  const Ran stuck = run_cli(
      {"run",
       shop.file(steps + "compensate = { endpoint = 'echo', method = 'PUT' }" + failure_after("charge")),
       "--json", "--key", "k"});
  CHECK(stuck.status == 3);
  CHECK(net::find_header(service.requests().at(0).headers, "Authorization") == "Bearer Tk4hush81+Zq9hush27");
  const std::string log = bytes_of_log(shop.bank);
  const PlanReport used =
      shop.run(steps + "[[step]]\nname = 'b'\nresource = 'sqlite'\nrun = 'SELECT :charge.a'");
  CHECK_THAT(used.reason, has("its field 'a' repeats a secret"));
  for (const std::string& text : {log, bytes_of_log(shop.bank), stuck.output + stuck.errors,
                                  run_cli({"list"}).output, run_cli({"show", "k"}).output})
    CHECK_THAT(text, has("kept-id") && !has("hush"));
  CHECK_THAT(heard.text(), has("heuristic") && !has("hush"));
}

TEST_CASE("a header from a file is read anew for each request and outranks the plan's") {
  const Shop shop(always(""), "headers = { Authorization = '${file:token}' }\n");
  shop.bank.scratch().write("token", "first");
  Manager manager(shop.bank.config());
  const Plan plan =
      shop.plan("[[step]]\nname = 's'\nrun = { endpoint = 'pay', headers = { authorization = 'x' } }");
  CHECK(manager.run(plan).committed());
  shop.bank.scratch().write("token", "second");
  CHECK(manager.run(plan).committed());
  shop.bank.scratch().write("token", "third\nX-Admin: 1");
  CHECK_THAT(manager.run(plan).reason, has("was not sent") && !has("third"));
  std::filesystem::remove(shop.bank.scratch() / "token");
  CHECK_THAT(manager.run(plan).reason, has("was not sent"));
  CHECK(shop.headers("Authorization") == Lines{"first", "second"});
}

}  // namespace
}  // namespace flextx::test
