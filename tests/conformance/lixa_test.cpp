// The module of examples/lixa, under a stand-in for LIXA's client library.
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

struct LixaProfile {
  void add(const std::string& module, const std::string& open_info) {
    const std::string rmid = std::to_string(variables.size() / 2);
    variables.emplace_back("SWITCH_FILE_" + rmid, FLEXTX_LIXA_DIRECTORY "/liblixa_" + module + ".so");
    variables.emplace_back("OPEN_INFO_" + rmid, open_info);
  }

  std::deque<Variable> variables;
};

// Twice 5.
Ran deposit_by(const std::string& program, std::vector<std::string> handles) {
  handles.insert(handles.begin(), {FLEXTX_LIXA_DIRECTORY "/" + program, Bank::deposit_sql(5)});
  return run(handles);
}

TEST_CASE("a manager that loads modules as LIXA does commits through each built-in switch") {
  const Bank bank;
  LixaProfile profile;
  for (const Database& database : bank.databases()) profile.add(to_string(database.engine()), database.url());
  const Ran ran = deposit_by("linked_lixa_first", {"postgres:0", "mysql:1", "sqlite:2"});
  CHECK(ran.status == 0);
  CHECK(ran.output == "the stand-in opens\nthe stand-in opens\n");
  CHECK(bank.balances() == bank.everywhere(110));
}

TEST_CASE("two databases of one server cannot share LIXA's XID unless they are behind the gateway") {
  const Engine engine = GENERATE(Engine::postgres, Engine::mysql);
  const std::string name = to_string(engine);
  Bank second({engine});
  Bank first({engine});
  {
    LixaProfile profile;
    profile.add(name, first[engine].url());
    profile.add(name, second[engine].url());
    CHECK(deposit_by("linked_lixa_first", {name + ":0", name + ":1"}).status ==
          (engine == Engine::mysql ? 2 : 1));
    CHECK(first.balances() == first.everywhere(100));
    CHECK(second.balances() == second.everywhere(100));
  }
  first.configure(Bank::resource(name + "1", first[engine].url()) +
                  Bank::resource(name + "2", second[engine].url()));
  LixaProfile profile;
  profile.add("gateway", first.config());
  const Ran ran = deposit_by("linked_lixa_first", {name + "1", name + "2"});
  CHECK(ran.status == 0);
  CHECK_THAT(ran.output, has("the stand-in opens"));
  CHECK(first.balances() == first.everywhere(110));
  CHECK(second.balances() == second.everywhere(110));
}

TEST_CASE("a program that links libflextx before the other manager gets flextx's own TX calls") {
  const Bank bank({Engine::postgres});
  LixaProfile profile;
  profile.add("gateway", bank.config());
  const Ran configured = deposit_by("linked_flextx_first", {"postgres"});
  CHECK(configured.status == 0);
  CHECK(configured.output.empty());
  CHECK(bank.balances() == bank.everywhere(110));

  const std::string program = FLEXTX_LIXA_DIRECTORY "/linked_flextx_first";
  const Ran unconfigured = run({"env", "-u", "FLEXTX_CONFIG", "-C", "/", program});
  CHECK(unconfigured.status == 2);
  CHECK_THAT(unconfigured.output, has("FLEXTX_CONFIG") && !has("stand-in"));
}

}  // namespace
}  // namespace flextx::test
