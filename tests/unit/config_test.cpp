#include "tx_api/config/config.hpp"

#include <boost/algorithm/string/replace.hpp>
#include <flextx/flextx.hpp>

#include "rm_adapters/common/url.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/scratch.hpp"

namespace flextx::test {
namespace {

using namespace std::string_literals;

const std::string head = "name = \"shop\"\n[log]\ndirectory = \"log\"\n";

std::string with_url(const std::string& url) { return head + "[resources.db]\nurl = \"" + url + "\"\n"; }

struct ConfigFixture {
  tm::Settings load(const std::string& text) const {
    return api::load_config(scratch.write("flextx.toml", text));
  }

  std::string complaint(const std::string& text) const {
    try {
      load(text);
    } catch (const ConfigError& error) {
      return error.what();
    }
    return "accepted";
  }

  Scratch scratch;
};

TEST_CASE_METHOD(ConfigFixture, "a bad endpoint is refused with its line and without its secret") {
  const std::string url = "url = 'http://127.0.0.1'\n";
  const auto [keys, line, message] = GENERATE_COPY(table<std::string, int, std::string>({
      {"timeout = '1s'", 4, "url"},
      {"url = 'ftp://127.0.0.1'", 5, "must be http:// or https://"},
      {"url = 'https://app:hush@127.0.0.1'", 5, "must be http:// or https://"},
      {"url = 'https://127.0.0.1/a?key=hush'", 5, "at most a port and a path"},
      {"url = 'https://127.0.0.1/hush hush'", 5, "percent-encode"},
      {url + "header = {}", 6, "did you mean 'headers'?"},
      {url + "ca = 'ca.pem'", 6, "does not use TLS"},
      {url + "timeout = '0s'", 6, "needs a time limit"},
      {url + "connections = 0", 6, "1 to 1,000"},
      {url + "headers = { Idempotency-Key = 'hush' }", 6, "flextx sees to"},
      {url + R"(headers = { X = "hush\nY: 1" })", 6, "line break"},
      {url + "headers = { X = '${file:absent}' }", 6, "absent"},
  }));
  CHECK_THAT(complaint(head + "[endpoints.pay]\n" + keys),
             has("flextx.toml:" + std::to_string(line) + ": ") && has(message) && !has("hush"));
}

TEST_CASE_METHOD(ConfigFixture, "a configuration keeps its order and its paths are relative to it") {
  const tm::Settings settings = load(head + R"([timeouts]
transaction = "2m"
lock = "1500ms"
[resources.z]
url = "sqlite:data/my 100%25.db?foreign_keys=on"
[resources.a]
url = "mysql://app@db/stock?ssl-ca=system-ca.pem&socket=/run/mysql.sock"
[resources.m]
url = "host=db dbname=orders"
)" + HookedResource::config());
  CHECK(settings.log_directory == scratch / "log");
  CHECK(settings.transaction_timeout == 2min);
  CHECK(settings.limits.lock_wait == 1500ms);
  REQUIRE(settings.resources.size() == 4);
  CHECK(rm::Url::parse_file(settings.resources[0].open_info).path == scratch / "data/my 100%.db");
  CHECK(rm::Url::parse(settings.resources[1].open_info).option("ssl-ca") == scratch / "system-ca.pem");
  CHECK(rm::Url::parse(settings.resources[1].open_info).option("socket") == "/run/mysql.sock");
  CHECK(settings.resources[2].driver.entries == &flextx_postgres_switch);
  CHECK(settings.resources[3].driver.entries->name == "hooked"s);
}

TEST_CASE_METHOD(ConfigFixture, "a variable may be a whole URL or a password with any characters") {
  const Variable password("PASSWORD", "p@ss/w:rd?#% é");
  const Variable url("URL", "mysql://app:p%40ss@db/stock");
  const auto password_in = [&](const std::string& text) {
    return rm::Url::parse(load(with_url(text)).resources[0].open_info).password;
  };
  CHECK(password_in("mysql://app:${PASSWORD}@db/stock") == "p@ss/w:rd?#% é");
  CHECK(password_in("${URL}") == "p@ss");
}

TEST_CASE_METHOD(ConfigFixture,
                 "a mistake is reported with file and line and cure and without the password") {
  const std::string sqlite = with_url("sqlite:a.db");
  const auto [text, line, words] = GENERATE_COPY(table<std::string, int, std::string>({
      {"nmae = 1\n" + sqlite, 1,
       "unknown key 'nmae'; did you mean 'name'? If not, remove it, or use one of: name, isolation"},
      {sqlite + "ulr = 1\n", 6, "unknown key 'ulr' in [resources.db]"},
      {"name = \"shop\"\n", 1, "'log' is missing; add [log]"},
      {head, 1, "'resources' is missing"},
      {head + "[resources]\n", 4, "there is no resource"},
      {head + "[resources.db]\n", 4, "'url' is missing from [resources.db]"},
      {head + "[resources.\"a b\"]\n", 4, "'a b' cannot be used as a name"},
      {head + "[resources.db]\nurl = 5\n", 5, "must be text in quotes"},
      {head + "[resources.db]\nurl = \"mysql://app:hunter2@db\n", 5, "correct the TOML"},
      {head + "[resources.db]\nurl\u00A0= \"sqlite:a.db\"\n", 5, "no-break space"},
      {"```toml\n" + sqlite, 1, "Markdown fence"},
      {with_url("${FLEXTX_NOT_SET}"), 5, "FLEXTX_NOT_SET is not set; set it"},
      {with_url("mysql://app:hunter2${@db"), 5, "write ${NAME}"},
      {with_url("oracle://app:hunter2@db"), 5, "start it with postgresql://"},
      {with_url("postgresql://app:hunter2@[db/x"), 5, "malformed"},
      {with_url("postgresql://app:x@hunter2@db/x"), 5, "percent-encode"},
      {with_url("postgresql://app:hunter2/x@db/x"), 5, "percent-encode"},
      {with_url("postgresql://app:hunter2%zz@db/x"), 5, "percent-encode"},
      {with_url("postgresql://app:hunter2@db/x?colour=red"), 5, "\"colour\""},
      {with_url("mysql://app:x@hunter2@db/x"), 5, "percent-encode"},
      {with_url("mysql://app:12/hunter2@db/x"), 5, "percent-encode"},
      {with_url("mysql://app:hunter2@db:70000/x"), 5, "1 to 65535"},
      {with_url("mysql://app:hunter2@db/x?ssl-mode=maybe"), 5, "REQUIRED"},
      {with_url("cache.db?journal_mode=wal"), 5, "start it with postgresql://"},
      {with_url("sqlite:~/a.db"), 5, "write ${HOME}"},
      {"name = \"shop\"\n[log]\ndirectory = \"~/log\"\n", 3, "write ${HOME}"},
      {with_url("sqlite:"), 5, "names no file"},
      {with_url("sqlite::memory:"), 5, "name a file"},
      {sqlite + "[resources.twin]\nurl = \"sqlite:./a.db\"\n", 7, "same SQLite file"},
      {head + "[resources.db]\nlibrary = \"libnone.so\"\nswitch = \"s\"\n", 5, "install the library"},
      {head + "[resources.db]\nlibrary = \"libm.so.6\"\nswitch = \"s\"\n", 6, "exports no 's'"},
      {sqlite + "[timeouts]\nlock = \"soon\"\n", 7, "such as \"10s\""},
      {sqlite + "[timeouts]\nlock = \"0s\"\n", 7, "cannot be zero"},
      {sqlite + "[timeouts]\nserver = \"99999999999999999h\"\n", 7, "the limit is"},
      {sqlite + "# caf\xE9\n", 6, "save the file as UTF-8"},
      {sqlite + std::string(9000, 'a') + " = 1\n", 6, "exceeds 8 KiB"},
      {"a = " + std::string(4000, '[') + "\n", 1, "depth"},
  }));
  CHECK_THAT(complaint(text),
             has("flextx.toml:" + std::to_string(line) + ": ") && has(words) && !has("hunter2"));
}

TEST_CASE_METHOD(ConfigFixture, "a switch that lacks an entry point is refused") {
  const HookedResource without_xa_complete({}, TMUSEASYNC);
  CHECK_THAT(complaint(head + HookedResource::config()), has("lacks an entry point"));
}

TEST_CASE_METHOD(ConfigFixture, "a file that is missing or too large is refused by name") {
  CHECK_THROWS_WITH(api::load_config(scratch / "none.toml"), has("none.toml") && has("FLEXTX_CONFIG"));
  CHECK_THROWS_WITH(api::load_config(scratch.path()), has("Is a directory"));
  CHECK_THAT(complaint(std::string(300'000, '\n')), has("exceeds 256 KiB"));
}

TEST_CASE_METHOD(ConfigFixture, "a file reads the same however it was saved") {
  const std::string plain = with_url("sqlite:a.db");
  const auto utf16 = [&](bool big_endian) {
    std::string bytes;
    for (const char c : plain) bytes += big_endian ? std::string{'\0', c} : std::string{c, '\0'};
    return bytes;
  };
  for (const std::string& saved : {"\xEF\xBB\xBF" + plain, boost::replace_all_copy(plain, "\n", "\r\n"),
                                   boost::replace_all_copy(plain, "\n", "\r"), "\xFF\xFE" + utf16(false),
                                   "\xFE\xFF" + utf16(true), utf16(false), utf16(true)}) {
    const tm::Settings settings = load(saved);
    CHECK(settings.name == "shop");
    CHECK(settings.resources.at(0).open_info == load(plain).resources.at(0).open_info);
  }
}

TEST_CASE_METHOD(ConfigFixture, "a resource can hold the log or use the logical log if it is fit to") {
  const auto with = [](const std::string& log, const std::string& resource) {
    return "name = 'shop'\n[log]\n" + log + "\n[resources.orders]\n" + resource + "\n";
  };
  const std::string postgres = "url = 'postgresql://127.0.0.1/orders'\n";
  const std::string logical = "protocol = 'logical-log'";
  CHECK(load(with("resource = 'orders'", postgres)).log_host()->name == "orders");
  CHECK(load(with("directory = 'log'", postgres + logical)).resources.at(0).is_logical);
  CHECK_FALSE(
      load(with("directory = 'log'", postgres + "protocol = 'two-phase'")).resources.at(0).is_logical);

  CHECK_THAT(complaint(with("resource = 'order'", postgres)),
             has("toml:3: ") && has("did you mean 'orders'?"));
  CHECK_THAT(complaint(with("resource = 'orders'\ndirectory = 'log'", postgres)), has("keep one of the two"));
  CHECK_THAT(complaint(with("resource = 'orders'", postgres + logical)), has("has nothing to replay"));
  CHECK_THAT(complaint(with("resource = 'hooked'", postgres + HookedResource::config())),
             has("foreign switch"));
  CHECK_THAT(complaint(with("directory = 'log'", postgres + "protocol = 'cll'")),
             has("toml:6: ") && has("logical-log"));
  CHECK_THAT(complaint(with("directory = 'log'", "url = 'sqlite:a.db'\n" + logical)),
             has("SQLite has a redo record"));
}

}  // namespace
}  // namespace flextx::test
