// What a listener and the token decoder do with input that is not a peer's honest word, and TLS.
#include <boost/algorithm/string/replace.hpp>

#include "base/net/http.hpp"
#include "base/net/listener.hpp"
#include "tests/integration/services/services.hpp"
#include "tm/remote/message.hpp"

namespace flextx::test {
namespace {

using namespace tm::remote;

net::HttpConnection connect_to(const Port& port) {
  return net::HttpConnection(
      net::Stream({"127.0.0.1", std::to_string(port.number())}, nullptr, base::deadline_in(60s)));
}

// Zero if the listener just hangs up.
unsigned post(const Port& port, const std::string& body) try {
  net::HttpConnection connection = connect_to(port);
  connection.write(net::HttpRequest{"POST", "/", "localhost", body});
  return connection.read_response().value_or(net::HttpResponse{0}).status;
} catch (const std::runtime_error&) {
  return 0;
}

Message read(const std::string& text) {
  return unseal(text, [](const std::string&) { return Services::secret; });
}

TEST_CASE("a token that is changed or cut short or meant for another is refused with the cause") {
  Services services;
  Manager shop(services.config("shop"));
  Manager stock(services.config("stock"));
  Transaction top = shop.begin();
  const std::string token = top.call("stock");
  CHECK(token.size() < 200);
  for (std::size_t at = 0; at < token.size(); ++at) {
    CHECK_THROWS_AS(stock.join(token.substr(0, at)), Error);
    CHECK_THROWS_AS(stock.join(std::string(token).replace(at, 1, token[at] == 'A' ? "B" : "A")), Error);
  }
  CHECK_THROWS_WITH(stock.join(seal(read(token), "another secret of some length")),
                    has("its signature is wrong"));
  CHECK_THROWS_WITH(stock.join(token + std::string(2000, 'A')), has("longer than 1,023 bytes"));
  CHECK_THROWS_WITH(stock.join(top.call("fees")), has("it is meant for fees"));
  CHECK_THROWS_WITH(shop.join(serve(stock, token)), has("not that of a call"));
}

TEST_CASE("forged and replayed and malformed messages change nothing") {
  Services services;
  Manager shop(services.config("shop"));
  Manager stock(services.config("stock"));
  const auto prepare = [&](Transaction& top) {
    const std::string reply = serve(stock, top.call("stock", Call::last));
    top.end_call("stock", reply);
    return answer_to(read(reply), {});
  };
  const auto as = [](Kind kind, Message message) { return message.kind = kind, message; };
  const Port& port = services["stock"].port;

  Transaction earlier = shop.begin();
  const std::string old_rollback = seal(as(Kind::rollback, prepare(earlier)), Services::secret);
  earlier.rollback();
  Transaction top = shop.begin();
  Message rollback = as(Kind::rollback, prepare(top));
  const std::string genuine = seal(rollback, Services::secret);
  CHECK(post(port, old_rollback) == 200);
  CHECK(post(port, seal(rollback, "another secret of some length")) == 403);
  CHECK(post(port, genuine.substr(0, genuine.size() - 1)) == 403);
  CHECK(post(port, genuine + std::string(1'000'000, 'A')) == 0);
  rollback.from = "fees";  // a peer, but not this transaction's superior
  CHECK(post(port, seal(rollback, Services::secret)) == 200);
  net::HttpConnection babbler = connect_to(port);
  babbler.stream().write("\x16\x03\x01 this is not HTTP\r\n\r\n");
  CHECK_FALSE(babbler.read_response());

  CHECK(services.bank.prepared_count() == 1);
  top.commit();
  CHECK(post(port, genuine) == 200);
  CHECK(services.settles_at({100, 101, 100}));
}

TEST_CASE("connections that say nothing do not keep a peer out") {
  Services services;
  Manager shop(services.config("shop"));
  Manager stock(services.config("stock"));
  std::vector<net::HttpConnection> idlers;
  idlers.reserve(300);
  for (int i = 0; i < 300; ++i) idlers.push_back(connect_to(services["stock"].port));
  Transaction top = shop.begin();
  top.end_call("stock", serve(stock, top.call("stock")));
  top.commit();
  CHECK(services.settles_at({100, 101, 100}));
}

TEST_CASE("connections that were served and then sit idle keep nobody out") {
  const Port port;
  const net::Listener listener(
      {{"127.0.0.1", std::to_string(port.number())}},
      [](const net::HttpRequest&) { return net::HttpResponse(); }, [](const base::Diagnostic&) {});
  const auto is_served = [](net::HttpConnection& connection) {
    connection.write(net::HttpRequest{"GET", "/healthz", "localhost"});
    return connection.read_response().has_value();
  };
  std::vector<net::HttpConnection> idlers;
  idlers.reserve(300);
  for (int i = 0; i < 300; ++i) REQUIRE(is_served(idlers.emplace_back(connect_to(port))));
  // Nor does one newcomer take the place of another.
  net::HttpConnection first = connect_to(port);
  net::HttpConnection second = connect_to(port);
  CHECK(is_served(second));
  CHECK(is_served(first));
  CHECK(is_served(idlers.back()));
}

TEST_CASE("a peer whose idle connection has given way to others makes a new one") {
  Services services;
  Manager shop(services.config("shop"));
  Manager stock(services.config("stock"));
  std::vector<net::HttpConnection> idlers;
  for (const std::size_t count : {0U, 300U}) {
    while (idlers.size() < count) idlers.push_back(connect_to(services["stock"].port));
    CHECK(post(services["stock"].port, "") == 403);
    Transaction top = shop.begin();
    top.end_call("stock", serve(stock, top.call("stock")));
    top.commit();
  }
  CHECK(services.settles_at({100, 102, 100}));
}

TEST_CASE("the cause of a failure is sent only to a caller that can read it") {
  const bool takes_cause = GENERATE(false, true);
  Services services;
  Manager shop(services.config("shop"));
  Manager fees(services.config("fees"));
  Transaction top = shop.begin();
  Message call = read(top.call("fees"));
  CHECK(call.takes_cause);
  call.takes_cause = takes_cause;
  Transaction part = fees.join(seal(call, Services::secret));
  CHECK_THROWS_AS(part.execute("db", "INSERT INTO accounts VALUES (1, 0)"), StatementError);
  const std::string reply = part.reply();
  CHECK(read(reply).answer.cause == (takes_cause ? Cause{"23000", false} : Cause()));
  CHECK_THROWS_WITH(top.end_call("fees", reply), has("fees: db: UNIQUE constraint failed"));
}

TEST_CASE("stored tokens of each version are read and answered in their own form") {
  const std::string secret = "0123456789abcdef";
  const auto sample = [](const char* name) {
    return read_file(std::filesystem::path(FLEXTX_SOURCE_DIR) / "tests/fixtures" / name);
  };
  const auto open = [&](const char* name) {
    return unseal(sample(name), [&](const std::string&) { return std::string(secret); });
  };
  const Answer refusal{ReplyStatus::rolled_back, "busy", {"55P03", true}};
  CHECK(seal(open("v2/token"), secret) == sample("v2/token"));
  CHECK(seal(answer_to(open("v2/token"), refusal), secret) == sample("v2/reply"));
  CHECK(open("v2/reply").answer == refusal);
  CHECK(answer_to(open("v1/token"), refusal).answer == Answer{ReplyStatus::rolled_back, "busy"});
}

TEST_CASE("a peer that hangs costs a bounded wait and a rollback") {
  Services services("server = '300ms'\nlock = '200ms'\n");
  Manager shop(services.config("shop"));
  Manager fees(services.config("fees"));
  Transaction top = shop.begin();
  top.end_call("fees", serve(fees, top.call("fees")));
  services["fees"].action = Proxy::Action::hang;
  CHECK_THROWS_WITH(top.commit(), has("fees: cannot talk to it") && has("did not answer in time"));
}

TEST_CASE("nothing listens unless it is configured and the doctor tries each peer") {
  Services services;
  std::string text = read_file(services.config("stock"));
  boost::replace_first(text, "[remote]\nlisten", "#");
  const Manager deaf(services.bank.scratch().write("stock.toml", text));
  const Manager fees(services.config("fees"));
  CHECK(post(services["stock"].port, "") == 0);
  const Ran ran = run_cli({"doctor", "--config", services.config("shop")});
  CHECK(ran.status == 1);
  CHECK_THAT(ran.output,
             has("fees\n  ok      reachable") && has("stock\n  FAULT   reachable: cannot talk to it"));
  CHECK_THAT(run_cli({"doctor", "--config", services.config("stock")}).output,
             has("no peer can reach this process"));
}

TEST_CASE("peers talk over TLS and refuse a certificate that is not trusted or not for that address") {
  const auto [address, trusted, complaint] = GENERATE(
      table<std::string, std::string, std::string>({{"127.0.0.1", "own", ""},
                                                    {"127.0.0.1", "other", "its certificate is refused"},
                                                    {"127.0.0.2", "own", "IP address mismatch"}}));
  Services services;
  const Scratch& scratch = services.bank.scratch();
  for (const std::string name : {"own", "other"}) {
    REQUIRE(run({"openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
                 "-subj", "/CN=" + name, "-addext", "subjectAltName=IP:" + address, "-keyout",
                 scratch / (name + ".key"), "-out", scratch / (name + ".pem")})
                .status == 0);
  }
  Manager fees(scratch.write(
      "fees.toml", boost::replace_first_copy(read_file(services.config("fees")), "[remote]\n",
                                             "[remote]\ncertificate = 'own.pem'\nkey = 'own.key'\n")));
  Manager shop(scratch.write(
      "shop.toml", boost::replace_first_copy(read_file(services.config("shop")),
                                             "url = 'http:", "ca = '" + trusted + ".pem'\nurl = 'https:")));
  Transaction top = shop.begin();
  top.end_call("fees", serve(fees, top.call("fees")));
  if (complaint.empty()) top.commit();
  if (!complaint.empty()) CHECK_THROWS_WITH(top.commit(), has(complaint));
  CHECK(services.settles_at({100, 100, complaint.empty() ? 101 : 100}));
}

TEST_CASE("a bad peer or listener is refused with its line and the cure") {
  const auto [text, complaint] = GENERATE(table<std::string, std::string>(
      {{"[peers.b]\nurl = 'http://h:1'\nsecret = 'short'", ":6: b: the secret is shorter"},
       {"[peers.b]\nurl = 'ftp://h'\nsecret = '0123456789abcdef'",
        ":5: b: the URL must be http:// or https://, a host"},
       {"[peers.b]\nurl = 'http://h'\nsecret = '0123456789abcdef'\nca = 'x'", "does not use TLS"},
       {"[peers.a]\nurl = 'http://h'", "a is this manager itself"},
       {"[resources.r]\nurl = 'sqlite:r.db'\n[remote]\nlisten = '7400'", ":7: 'listen' is malformed"},
       {"[resources.r]\nurl = 'sqlite:r.db'\n[remote]\nlisten = '127.0.0.1:1'\ncertificate = 'c'\nkey = 'k'",
        "c: No such file"}}));
  const Scratch scratch;
  CHECK_THROWS_WITH(Manager(scratch.write("c.toml", "name = 'a'\n[log]\ndirectory = 'log'\n" + text)),
                    has(complaint));
}

}  // namespace
}  // namespace flextx::test
