#include <flextx/flextx.h>

#include <mutex>

#include "tests/integration/applications/helpers.hpp"

namespace flextx::test {
namespace {

// Collects the traces for as long as it lives, each as a line: "transaction(work(branch postgres) ...)".
class Tracer {
 public:
  struct Seen {
    std::string transaction;
    std::string label;
    std::string outcome;
    std::string tree;
    std::vector<std::string> errors;  // each after its span's name
    bool has_sound_times = true;
  };

  Tracer() {
    flextx_set_tracing([](const flextx_trace* trace, void* self) { static_cast<Tracer*>(self)->add(*trace); },
                       this);
  }
  ~Tracer() { flextx_set_tracing(nullptr, nullptr); }
  Tracer(const Tracer&) = delete;
  Tracer& operator=(const Tracer&) = delete;

  Seen only() {
    const std::lock_guard lock(mutex_);
    REQUIRE(seen_.size() == 1);
    CHECK(seen_.front().has_sound_times);
    return std::exchange(seen_, {}).front();
  }

 private:
  static long long now() { return std::chrono::system_clock::now().time_since_epoch() / 1ns; }

  static std::string tree_from(const flextx_trace& trace, int index) {
    std::string children;
    for (int child = index + 1; child < trace.span_count; ++child) {
      if (trace.spans[child].parent == index)
        children += (children.empty() ? "" : ", ") + tree_from(trace, child);
    }
    const flextx_span& span = trace.spans[index];
    return span.name + (*span.resource != '\0' ? " " + std::string(span.resource) : "") +
           (children.empty() ? "" : "(" + children + ")");
  }

  void add(const flextx_trace& trace) {
    constexpr long long slack = 60s / 1ns;
    const flextx_span present{.start_ns = began_ - slack, .end_ns = now() + slack};
    Seen seen{trace.transaction, trace.label, trace.outcome, tree_from(trace, 0)};
    for (const flextx_span& span : std::span(trace.spans, static_cast<std::size_t>(trace.span_count))) {
      const flextx_span& outer = span.parent < 0 ? present : trace.spans[span.parent];
      seen.has_sound_times &=
          outer.start_ns <= span.start_ns && span.start_ns <= span.end_ns && span.end_ns <= outer.end_ns;
      if (*span.error != '\0') seen.errors.push_back(span.name + std::string(" ") + span.error);
    }
    const std::lock_guard lock(mutex_);
    seen_.push_back(std::move(seen));
  }

  const long long began_ = now();
  std::mutex mutex_;
  std::vector<Seen> seen_;
};

TEST_CASE("a commit has a span for each phase and each branch, by every API") {
  const bool has_table_log = GENERATE(false, true);
  const Bank bank(server_engines, "", has_table_log ? Protocols{Engine::postgres} : Protocols());
  const std::string tree =
      "transaction(work(branch postgres, branch mysql), " +
      std::string(
          has_table_log
              ? "vote(prepare mysql, commit postgres), delivery(commit mysql))"
              : "vote(prepare postgres, prepare mysql), log, delivery(commit postgres, commit mysql))");
  Manager manager;
  Tracer tracer;
  Transaction tx = manager.begin({.label = "checkout"});
  deposit_everywhere(bank, tx, 1);
  tx.commit();
  const Tracer::Seen seen = tracer.only();
  CHECK(std::tie(seen.transaction, seen.label, seen.outcome, seen.tree) ==
        std::tuple(tx.id(), "checkout", "committed", tree));
  CHECK(seen.errors.empty());

  manager.commit_async(Batch().add("postgres", Bank::deposit_sql(1)).add("mysql", Bank::deposit_sql(1)))
      .get();
  CHECK(tracer.only().tree == tree);

  REQUIRE((tx_open() == TX_OK && tx_begin() == TX_OK));
  bank.deposit(1);
  REQUIRE(tx_commit() == TX_OK);
  CHECK(tracer.only().tree == tree);
}

TEST_CASE("the span of a branch that votes no has the reason, and so has the transaction's") {
  Bank bank(server_engines);
  bank[Engine::postgres].query("CREATE TABLE once (n INT UNIQUE DEFERRABLE INITIALLY DEFERRED)");
  Manager manager;
  Tracer tracer;
  Transaction tx = manager.begin();
  deposit_everywhere(bank, tx, 1);
  tx.execute("postgres", "INSERT INTO once VALUES (1), (1)");
  CHECK_THROWS_AS(tx.commit(), RolledBack);
  const Tracer::Seen seen = tracer.only();
  CHECK(seen.outcome == "rolled_back");
  CHECK_THAT(seen.tree, has("delivery(rollback mysql)"));
  REQUIRE(seen.errors.size() == 2);
  CHECK_THAT(seen.errors[0], has("transaction postgres: duplicate key"));
  CHECK_THAT(seen.errors[1], has("prepare postgres: duplicate key"));
}

TEST_CASE("only the transactions that begin while a hook is set are traced") {
  const Bank bank({Engine::sqlite});
  Manager manager;
  Transaction before = manager.begin();
  Tracer tracer;
  before.commit();
  manager.begin().execute("sqlite", Bank::deposit_sql(1));
  flextx_set_tracing(nullptr, nullptr);
  manager.begin().commit();
  CHECK(tracer.only().tree == "transaction(work(branch sqlite), delivery(rollback sqlite))");
}

}  // namespace
}  // namespace flextx::test
