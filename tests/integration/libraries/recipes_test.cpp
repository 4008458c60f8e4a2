// The programs in examples/libraries.
#include "rm_adapters/common/url.hpp"
#include "tests/integration/libraries/killer.hpp"
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

std::vector<std::string> recipe_command(const std::string& library, const std::string& url) {
  const std::string program = FLEXTX_EXAMPLES "/libraries/with_" + library;
  if (library == "sqlitecpp") return {program, url.substr(7, url.find('?') - 7)};
  const rm::Url parts = rm::Url::parse(url);
  const std::string port = std::to_string(parts.port);
  const std::string database = parts.path.substr(1);
  const std::string password = parts.password.value_or("");
  if (library == "ecpg")
    return {program, "tcp:postgresql://" + parts.host + ":" + port + "/" + database, parts.user, password};
  return {program, "host=" + parts.host + " port=" + port + " dbname=" + database + " user=" + parts.user +
                       " password=" + password};
}

TEST_CASE("each library's recipe commits, and leaves all or nothing when it is killed") {
  const std::string library = GENERATE("libpqxx", "soci", "qt_sql", "ecpg", "sqlitecpp");
  CAPTURE(library);
  const Engine engine = library == "sqlitecpp" ? Engine::sqlite : Engine::postgres;
  Bank bank({engine, Engine::mysql});
  Killer killer;
  const Proxy to_postgres(Engine::postgres, killer.rule());
  const Proxy to_mysql(Engine::mysql, killer.rule());
  const std::string checking =
      engine == Engine::sqlite ? bank[engine].url() : bank[engine].url_at(to_postgres.port());
  bank.configure(Bank::resource("checking", checking) +
                 Bank::resource("savings", bank[Engine::mysql].url_at(to_mysql.port())));
  const std::vector<std::string> command = recipe_command(library, checking);
  const auto recovers_to = [&](std::int64_t moved) {
    return eventually([&] {
      return run_cli({"recover"}).status == 0 && bank.prepared_count() == 0 &&
             bank.balances() == std::vector{100 - moved, 100 + moved};
    });
  };

  const Ran whole = run(command);
  CHECK(whole.errors.empty());
  REQUIRE(whole.output == "committed\n");
  CHECK(bank.balances() == std::vector<std::int64_t>{90, 110});

  REQUIRE(
      killer.run(command, engine == Engine::sqlite ? "XA PREPARE" : "PREPARE TRANSACTION", 1, true).status ==
      killed);
  CHECK(eventually([&] { return bank.prepared_count() > 0; }));
  CHECK(recovers_to(10));

  REQUIRE(killer.run(command, engine == Engine::sqlite ? "XA COMMIT" : "COMMIT PREPARED").status == killed);
  CHECK(bank.prepared_count() > 0);
  CHECK(recovers_to(20));
}

}  // namespace
}  // namespace flextx::test
