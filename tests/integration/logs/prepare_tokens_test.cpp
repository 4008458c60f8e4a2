// A later flextx has to read the prepare tokens that this one logs.
#include "base/bytes.hpp"
#include "tests/integration/logs/shop.hpp"
#include "tm/engine/engine.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

// By resource, of a program that has died after its decision.
std::map<std::string, std::string> logged_prepare_tokens(Shop& shop) {
  shop.crash_at("commit");
  const auto log = tm::open_log(api::load_config(shop.bank.config()));
  std::map<std::string, std::string> prepare_tokens;
  const std::vector<tm::CommitRecord> decisions = log->read(log->other_incarnations().at(0));
  for (const auto& one : decisions.at(0).participants) prepare_tokens[one.resource] = one.prepare_token;
  return prepare_tokens;
}

TEST_CASE("the prepare tokens start with the fields that release 1.0 reads") {
  Shop shop({});
  const auto prepare_tokens = logged_prepare_tokens(shop);
  CHECK(shop.recovers_fully());
  const auto text_of = [&](Engine engine, const std::string& sql) {
    return shop.bank[engine].query(sql).at(0).at(0);
  };
  const auto number_of = [&](Engine engine, const std::string& sql) {
    return std::stoull(text_of(engine, sql));
  };

  base::Decoder postgres(prepare_tokens.at("postgres"));
  CHECK(postgres.counted() == text_of(Engine::postgres, "SELECT system_identifier FROM pg_control_system()"));
  CHECK(postgres.counted() == text_of(Engine::postgres, "SELECT xmin FROM accounts WHERE id = 1"));

  base::Decoder mysql(prepare_tokens.at("mysql"));
  CHECK(prepare_tokens.at("mysql").size() == 32);
  const std::uint64_t start = mysql.u64();
  CHECK((start > 1'700'000'000 && start <= number_of(Engine::mysql, "SELECT UNIX_TIMESTAMP()")));
  CHECK(mysql.u64() < number_of(Engine::mysql, "SELECT CONNECTION_ID() + 100"));

  base::Decoder sqlite(prepare_tokens.at("sqlite"));
  CHECK(sqlite.u64() == number_of(Engine::sqlite, "SELECT serial FROM flextx_marker"));
  CHECK(sqlite.u32() == number_of(Engine::sqlite, "SELECT origin FROM flextx_marker"));
}

TEST_CASE("a logical branch's prepare token starts with its place") {
  Shop shop(Protocols{{}, {Engine::mysql}}, both_servers);
  const std::string prepare_token = logged_prepare_tokens(shop).at("mysql");
  CHECK(shop.recovers_fully());
  CHECK(prepare_token.substr(0, 8) == std::string(7, '\0') + '\1');
  CHECK(prepare_token.size() == 8 + 32);
}

}  // namespace
}  // namespace flextx::test
