#include "tests/faults/crash/crowded_pooler.hpp"

#include <fstream>
#include <thread>

namespace flextx::test {
namespace {

constexpr int pooled_sessions = 2;
constexpr int bystander_count = 3;

}  // namespace

CrowdedPooler::CrowdedPooler(Bank& bank, PgBouncer::Keys keys)
    : database_(bank[Engine::postgres]), pgbouncer_(database_, "transaction", pooled_sessions) {
  pgbouncer_.take_over(bank.config(), keys);
  database_.query("CREATE TABLE visits AS SELECT id, 0 AS count FROM generate_series(1, " +
                  std::to_string(bystander_count) + ") AS id");
  for (const char* const file : {"leftovers", "failures"}) scratch_.write(file, "");
  for (int number = 1; number <= bystander_count; ++number)
    bystanders_.emplace_back([this, number]() -> int { stand_by(number); });
}

void CrowdedPooler::stand_by(int number) const {
  const auto note = [this](const char* file, const std::string& text) {
    std::ofstream(scratch_ / file, std::ios::app) << text;
  };
  // The pause leaves the processors to the trials.
  for (std::optional<Client> client;; std::this_thread::sleep_for(30ms)) {
    try {
      if (!client) client = pgbouncer_.connect();
      client->query("BEGIN; UPDATE visits SET count = count + 1 WHERE id = " + std::to_string(number));
      note("leftovers", PgBouncer::leftovers(*client));
      client->query("COMMIT");
    } catch (const std::runtime_error& error) {
      note("failures", error.what());
      client.reset();
    }
  }
}

void CrowdedPooler::require_no_harm() const {
  const Client client = database_.connect();
  const auto visits = [&] { return client.number("SELECT SUM(count) FROM visits"); };
  const std::int64_t before = visits();
  if (!eventually([&] { return visits() > before; })) throw std::runtime_error("the bystanders are stuck");
  if (const std::string found = read_file(scratch_ / "leftovers"); !found.empty())
    throw std::runtime_error("a bystander found this in its session: " + found);
  if (const std::string failure = read_file(scratch_ / "failures");
      !failure.empty() && !are_failures_excused_)
    throw std::runtime_error("a bystander failed: " + failure);
}

}  // namespace flextx::test
