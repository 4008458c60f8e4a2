#include "tests/integration/applications/helpers.hpp"
#include "tests/support/proxy.hpp"
#include "tx_api/config/config.hpp"
#include "tx_api/config/urls.hpp"

namespace flextx::test {
namespace {

TEST_CASE("a manager can be configured from text or from code") {
  Bank bank({Engine::sqlite});
  const Scratch scratch;
  const std::string url = bank[Engine::sqlite].url();
  const Configuration from_text = Configuration::from_text(
      "\xEF\xBB\xBFname = \"shop\"\r\n[log]\r\ndirectory = \"log\"\r\n" + Bank::resource("sqlite", url),
      scratch.path());
  Configuration from_code;
  from_code.set("name", "shop")
      .set("log.directory", (scratch / "${HOME}").string())
      .set("resources.sqlite.url", url);
  from_code.set("timeouts.lock", 2s)
      .set("resources.sqlite.pool.max", 2)
      .set("resources.sqlite.on_connect", List{"SELECT 1"});
  for (const Configuration& configuration : {from_text, from_code})
    Manager(configuration).transact([&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
  CHECK(bank.balances() == bank.everywhere(102));
  CHECK(std::filesystem::exists(scratch / "log"));
  CHECK(std::filesystem::exists(scratch / "${HOME}"));

  const auto with = [&](const char* key, const Value& value) {
    return Manager(Configuration(from_code).set(key, value));
  };
  CHECK_THROWS_WITH(with("resources.sqlite.pool.mx", 2),
                    has("<configuration>: unknown key 'mx'") && has("did you mean 'max'"));
  CHECK_THROWS_WITH(with("resources.sqlite.pool.max", 0), has("use 1 to 10000"));
  CHECK_THROWS_WITH(with("resources.sqlite.password", "x"), has("takes no password"));
  CHECK_THROWS_WITH(with("name.first", "x"), has("not a table"));
  CHECK_THROWS_WITH(with("name", 1.5), has("another kind"));
  CHECK_THROWS_WITH(Manager(Configuration::from_text("name = \"shop\"\nlog = 3")),
                    has("<configuration>:2: 'log' must be a table"));
}

TEST_CASE("a value can come from a file or have a default") {
  const Scratch scratch;
  const Variable set("FLEXTX_SET", "given");
  const Variable empty("FLEXTX_EMPTY", "");
  scratch.write("unix", "p@ss/%41 \n \n\n");
  scratch.write("windows", std::string("\xFF\xFEp\0w\0\r\0\n\0", 10));
  const auto url = [&](const std::string& written) {
    return api::load_config(scratch.write("flextx.toml", "name = \"shop\"\n[log]\ndirectory = \"log\"\n" +
                                                             Bank::resource("a", written)))
        .resources.front()
        .open_info;
  };
  CHECK(url("mysql://u:${file:unix}@h/${FLEXTX_SET:-other}") == "mysql://u:p%40ss%2F%2541%20@h/given");
  CHECK(url("mysql://u:${file:windows}@${FLEXTX_UNSET:-h:3307}/${FLEXTX_EMPTY:-d}${FLEXTX_UNSET:-}") ==
        "mysql://u:pw@h:3307/d");
  CHECK(url("postgres://u@h/d?password=${file:unix}") == "postgres://u@h/d?password=p%40ss%2F%2541%20");
  CHECK_THROWS_WITH(url("mysql://u:${file:missing}@h/d"),
                    has("flextx.toml:5") && has("missing: cannot read"));
  CHECK_THROWS_WITH(url("mysql://${A:-${B}}/d"), has("write ${NAME}, ${NAME:-default}"));
}

TEST_CASE("a password is never decoded, and is read again for a new connection") {
  const Engine engine = GENERATE(from_range(server_engines));
  CAPTURE(engine);
  Bank bank({engine});
  const bool is_postgres = engine == Engine::postgres;
  const std::string user = is_postgres ? unique_name() : "'" + unique_name() + "'";
  const std::string login = is_postgres ? user : user.substr(1, user.size() - 2);
  const Client administrator = bank[engine].connect();
  const auto set_password = [&](const std::string& verb, const std::string& password) {
    administrator.query(verb + " USER " + user +
                        (is_postgres ? " SUPERUSER PASSWORD '" : " IDENTIFIED BY '") + password + "'");
    bank.scratch().write("secret", password + "\n");
  };
  set_password("CREATE", "a%41 @:/?#${x}");
  const std::shared_ptr<void> drop(nullptr, [&](void*) { administrator.succeeds("DROP USER " + user); });
  if (!is_postgres) administrator.query("GRANT ALL ON *.* TO " + user);
  std::string url = bank[engine].url_as(login, "x");
  bank.configure(Bank::resource(to_string(engine), url) + "password = \"${file:secret}\"\n");
  CHECK_THROWS_WITH(Manager(bank.config()), has("its URL has a password too"));
  bank.configure(Bank::resource(to_string(engine), url.erase(url.find(":x@"), 2)) +
                 "password = \"${file:secret}\"\n");

  REQUIRE(tx_open() == TX_OK);
  const std::string session = Client::enlisted(engine).query(is_postgres ? "SELECT pg_backend_pid()"
                                                                         : "SELECT CONNECTION_ID()")[0][0];
  set_password("ALTER", "another");
  administrator.query(is_postgres ? "SELECT pg_terminate_backend(" + session + ")" : "KILL " + session);
  REQUIRE(eventually([] { return tx_begin() == TX_OK; }, 10s));
  bank.deposit(1);
  CHECK(tx_commit() == TX_OK);
  tx_close();
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("URLs are accepted as consoles and other tools print them") {
  const auto [written, meant] = GENERATE(table<std::string, std::string>({
      {"jdbc:postgresql://h:5432/d?user=u&password=p&ssl=true&currentSchema=s&ApplicationName=a",
       "postgresql://h:5432/"
       "d?user=u&password=p&options=-csearch_path%3Ds&application_name=a&sslmode=verify-full"},
      {"postgresql+psycopg2://u:P@h/D?sslmode=REQUIRED", "postgresql://u:P@h/D?sslmode=require"},
      {" POSTGRES://u@h/d?SSLMode=Verify_CA&connectTimeout=5\n",
       "postgres://u@h/d?connect_timeout=5&sslmode=verify-ca"},
      {"postgres://h/d?ssl=true", "postgres://h/d?sslmode=require"},
      {"postgresql://a,b/d?target_session_attrs=read-write",
       "postgresql://a,b/d?target_session_attrs=read-write"},
      {"host=h dbname=d password=a:b", "host=h dbname=d password=a:b"},
      {"jdbc:mysql://h/d?user=u&password=p@ss&useSSL=false&connectTimeout=2500",
       "mysql://u:p%40ss@h/d?connect_timeout=3&ssl-mode=DISABLED"},
      {"mysql2://u:p@h/d?sslmode=require&connect_timeout=5",
       "mysql://u:p@h/d?connect_timeout=5&ssl-mode=REQUIRED"},
      {"MySQL+PyMySQL://h/d?ssl_mode=preferred&unix_socket=/s", "mysql://h/d?socket=/s&ssl-mode=PREFERRED"},
      {"jdbc:mariadb://h/d?sslMode=verify-full", "mariadb://h/d?ssl-mode=VERIFY_IDENTITY"},
      {"mysql://h/d?ssl-mode=VERIFY_CA&sslca=/ca", "mysql://h/d?ssl-ca=/ca&ssl-mode=VERIFY_CA"},
      {"mysql://h/d?ssl=true", "mysql://h/d?ssl-mode=REQUIRED"},
      {"mysql://h/d?ssl=true&ssl-ca=/ca", "mysql://h/d?ssl-ca=/ca"},
      {R"(mysql://h/d?ssl={"rejectUnauthorized":true})", "mysql://h/d?ssl-mode=VERIFY_IDENTITY"},
      {"mysql://h/d?sslaccept=strict", "mysql://h/d?ssl-mode=VERIFY_IDENTITY"},
      {"jdbc:sqlite:Cache.db?journal_mode=WAL", "sqlite:Cache.db?journal_mode=wal"},
      {"jdbc:sqlite:file:/data/cache.db", "sqlite:/data/cache.db"},
      {"jdbc:mysql://a:3306,b:3306/d?user=u&password=p", "mysql://u:p@a:3306,b:3306/d"},
      {"mysql://u@h/d?password=two", "mysql://u:two@h/d"},
      {"sqlite+pysqlite:///relative.db", "sqlite:relative.db"},
      {"sqlite:///absolute.db", "sqlite:///absolute.db"},
  }));
  CHECK(api::to_adapter_url(written) == meant);
  CHECK(api::to_adapter_url(meant) == meant);
}

TEST_CASE("a URL that cannot be taken as it is gets its rewritten form, without its password") {
  const auto [written, cure] = GENERATE(table<std::string, std::string>({
      {"u:s3cret@tcp(h:3306)/d?tls=true", "write mysql://u:PASSWORD@h:3306/d?tls=true"},
      {"jdbc:mysql://h/d?user=u&password=s3cret&serverTimezone=UTC&useSSL=true",
       "write mysql://u:PASSWORD@h/d?ssl-mode=REQUIRED,"},
      {"postgres://h/d?password=s3cret&pgbouncer=true", "write postgres://h/d?password=PASSWORD,"},
      {"mysql://u:s3cret@h/d?sslmode=sometimes", "use one of DISABLED"},
  }));
  CHECK_THROWS_WITH(api::to_adapter_url(written), has(cure) && !has("s3cret"));
}

TEST_CASE("MySQL connects with PREFERRED whether or not the server has TLS") {
  Bank bank({Engine::mysql});
  const std::string url = bank[Engine::mysql].url();
  Manager manager(with_keys(
      bank, {{"url", "jdbc:" + url.substr(0, url.find('?')) + "?sslMode=preferred&connect_timeout=5"}}));
  manager.transact([&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a resource that one process adds is found by the others and by recovery") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  CAPTURE(protocols);
  Bank bank(server_engines, "", protocols);
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url()));
  const Variable url("TENANT_URL", bank[Engine::mysql].url());
  const Configuration tenant = Configuration::from_text("url = \"${TENANT_URL}\"\npool = { max = 2 }");
  {
    Manager other(bank.config());
    Manager manager(bank.config());
    CHECK_THROWS_WITH(other.begin().enlist("mysql"), has("no resource is named 'mysql'"));
    manager.add_resource("mysql", tenant);
    other.transact([&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
    CHECK_NOTHROW(other.add_resource("mysql", tenant));
    CHECK_THROWS_WITH(other.add_resource("mysql", Configuration().set("url", "mysql://elsewhere/d")),
                      has("another url"));
    CHECK_THROWS_WITH(other.add_resource("postgres", tenant),
                      has("the configuration has a resource of that name"));
    CHECK_THROWS_WITH(other.add_resource("../x", tenant), has("cannot be used as a name"));
    CHECK_THROWS_WITH(other.add_resource("x", Configuration().set("library", "libdb.so")),
                      has("unknown key 'library'"));
    CHECK_THROWS_WITH(other.remove_resource("postgres"), has("was not added"));
  }

  Process dying([&] {
    const Proxy proxy(Engine::mysql, [](std::string& request) {
      if (has("XA COMMIT").match(request)) raise(SIGKILL);
      return Proxy::Action::pass;
    });
    const Variable through_proxy("TENANT_URL", bank[Engine::mysql].url_at(proxy.port()));
    Manager(bank.config()).transact([&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
    return 0;
  });
  REQUIRE(dying.wait() == killed);
  CHECK(bank[Engine::mysql].prepared().size() == 1);
  const Ran blind = run({"env", "-u", "TENANT_URL", FLEXTX_CLI, "recover"});
  CHECK(blind.status != 0);
  CHECK_THAT(blind.output + blind.errors, has("TENANT_URL is not set"));
  CHECK(eventually([] { return run_cli({"recover"}).status == 0; }));
  CHECK(bank.balances() == bank.everywhere(102));
}

TEST_CASE(
    "recovery keeps no connection to an added resource, and lets work begin on one with the logical log") {
  Bank bank({Engine::postgres}, "[timeouts]\nlock = \"3s\"\n");
  const Database tenant(Engine::postgres);
  Manager early(bank.config());
  Manager(bank.config())
      .add_resource(
          "tenant",
          Configuration().set("url", tenant.url()).set("protocol", "logical-log").set("pool.idle", 1ms));
  CHECK(early.begin().execute("tenant", "SELECT 7").one()[0] == 7);
  const Database unused(Engine::postgres);
  early.add_resource("unused", Configuration().set("url", unused.url()));
  // An unreachable resource keeps recovery from resting.
  early.add_resource("gone",
                     Configuration().set("url", "sqlite:" + (bank.scratch() / "no/such.db").string()));
  const Manager late(bank.config());
  CHECK(eventually([&] {
    return unused.number("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()") == 1;
  }));
}

TEST_CASE("an added resource can be removed once nothing is unfinished there") {
  Bank bank({Engine::sqlite});
  Manager manager(bank.config());
  const Configuration tenant =
      Configuration().set("url", "sqlite:" + (bank.scratch() / "tenant.db").string());
  manager.add_resource("tenant", tenant);
  CHECK_THROWS_WITH(manager.add_resource("twin", tenant), has("the same SQLite file"));
  Transaction tx = manager.begin();
  tx.execute("tenant", "CREATE TABLE t (i)");
  CHECK_THROWS_WITH(manager.remove_resource("tenant"), has("unfinished"));
  tx.commit();
  const Client own(Engine::sqlite, "sqlite:" + (bank.scratch() / "tenant.db").string());
  tx = manager.begin();
  tx.enlist("tenant", static_cast<sqlite3*>(own.handle()));
  CHECK_THROWS_WITH(manager.remove_resource("tenant"), has("unfinished"));
  tx.commit();
  manager.remove_resource("tenant");

  CHECK_THROWS_WITH(manager.begin().enlist("tenant"), has("no resource is named"));
  CHECK_THROWS_WITH(Manager(bank.config()).begin().enlist("tenant"), has("no resource is named"));
  manager.add_resource("tenant", tenant);
  CHECK(manager.begin().execute("tenant", "SELECT count(*) FROM t").one()[0] == 0);
}

}  // namespace
}  // namespace flextx::test
