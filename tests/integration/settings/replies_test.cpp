// A proxy makes the test server answer as another would, or as none should.
#include "rm_adapters/common/number.hpp"
#include "tests/integration/settings/exercise.hpp"

namespace flextx::test {
namespace {

// The new text is padded to the old one's length, which the request's header gives.
Proxy::Rule rewriting(const std::string& from, const std::string& to) {
  return [=](std::string& request) {
    if (const std::size_t at = request.find(from); at != std::string::npos)
      request.replace(at, from.size(), to + std::string(from.size() - to.size(), ' '));
    return Proxy::Action::pass;
  };
}

// Doctor reads these after the variables, and into the same list.
constexpr const char* status_query = "SHOW GLOBAL STATUS LIKE 'Rpl_semi_sync_%'";

TEST_CASE("only the whole of a text is taken for a number or a flag") {
  CHECK(rm::require_number<int>("-12") == -12);
  for (const char* const text : {"", " 1", "1 ", "1.5", "OFF", "99999999999"})
    CHECK_THROWS_WITH(rm::require_number<int>(text), has("where flextx expects a number"));
  CHECK((rm::require_boolean("t") && !rm::require_boolean("OFF")));
  for (const char* const text : {"", "2", "NULL"}) CHECK_THROWS_AS(rm::require_boolean(text), xa::Failure);
}

TEST_CASE("a reply that recovery does not understand needs attention and changes nothing") {
  const auto [engine, question, answer] = GENERATE(table<Engine, std::string, std::string>({
      {Engine::mysql, "IS_FREE_LOCK(", "NULL + ASCII("},
      {Engine::mysql, "IS_FREE_LOCK(", "LENGTH("},
      {Engine::mysql, "SELECT id, seized", "SELECT id, NULL"},
      {Engine::postgres, "pg_catalog.pg_try_advisory_xact_lock_shared(n)", "NULL"},
      {Engine::postgres, "ORDER BY place", "LIMIT 0"},
      {Engine::postgres, "pg_catalog.encode(body, 'hex')", "'zz'"},
  }));
  CAPTURE(question, answer);
  ServerShop shop(engine);
  shop.use({engine});
  shop.crash_at("commit");
  {
    const Proxy odd(engine, rewriting(question, answer));
    shop.configure("", {{engine, shop.database().url_at(odd.port())}});
    const Ran recover = run_cli({"recover"});
    CHECK(recover.status == 3);
    CHECK_THAT(recover.output + recover.errors, has("where flextx expects"));
  }
  shop.configure();
  CHECK(shop.recovers_fully());
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
}

TEST_CASE("doctor names a Galera node and a replica whose read_only is an enumeration") {
  const auto [answer, cause, cure] = GENERATE(table<std::string, std::string, std::string>({
      {"SELECT 'wsrep_on', 'ON'", "Galera", "without wsrep_on"},
      {"SELECT 'read_only', 'NO_LOCK_NO_ADMIN'", "the server is read-only", "connect to the primary"},
      {"SELECT 'innodb_read_only', 'ON'", "the server is read-only", "innodb_read_only off"},
      {"SELECT'rpl_semi_sync_source_enabled','ON'", "has stopped waiting", "bring the replica back"},
  }));
  Bank bank({Engine::mysql});
  const Proxy other(Engine::mysql, rewriting(status_query, answer));
  bank.configure(Bank::resource("mysql", bank[Engine::mysql].url_at(other.port())));
  check_doctor_says(1, cause, cure);
}

TEST_CASE("a table log is used only while an enumerated read_only is OFF") {
  const std::string value = GENERATE("OFF", "ON", "NO_LOCK");
  Bank bank({Engine::mysql}, "", {Engine::mysql});
  const Proxy newer(Engine::mysql, rewriting("@@GLOBAL.read_only", "'" + value + "'"));
  bank.configure(Bank::resource("mysql", bank[Engine::mysql].url_at(newer.port())));
  const Ran recover = run_cli({"recover"});
  CHECK_THAT(recover.output + recover.errors,
             has(value == "OFF" ? "Nothing needs attention" : "connect to the primary"));
}

TEST_CASE("doctor knows that MySQL alone needs performance_schema to show its lock waits") {
  Bank bank({Engine::mysql});
  const Proxy blind(Engine::mysql, rewriting(status_query, "SELECT 'performance_schema', 'OFF'"));
  bank.configure(Bank::resource("mysql", bank[Engine::mysql].url_at(blind.port())));
  check_doctor_says(0, "deadlocks",
                    is_mariadb() ? "its lock waits can be seen" : "set performance_schema = ON");
}

}  // namespace
}  // namespace flextx::test
