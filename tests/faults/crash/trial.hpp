// One cell of the matrix: a transaction, a victim, and the step at which the victim is killed.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "tests/faults/crash/probe.hpp"
#include "tests/faults/crash/victim.hpp"
#include "tm/protocol/branch.hpp"

namespace flextx::test {

enum class Ending {
  commit,
  early_commit,  // as with TX_COMMIT_DECISION_LOGGED
  rollback,
  veto,  // the databases prepare, and then another resource refuses
};

// How the application sends its statements.
enum class Way { one_by_one, batch, group };

// The step between the application's last statement and its call to commit or roll back.
inline const Step after_the_work = "after the work";

struct Scenario {
  std::vector<Engine> engines;
  Ending ending = Ending::commit;
  std::vector<Engine> writers = engines;
  // If set, the application dies at this step, and the steps under test are those of the next run's recovery.
  Step recovers_from;
  // If so, the work is tried again under the same key, without a wait for recovery.
  bool has_key = false;
  Way way = Way::one_by_one;
};

struct Aftermath {
  std::optional<tm::Outcome> answer;  // empty if the caller was killed first
  std::string reason;
  std::vector<Engine> kept_by;
};

// Runs trials one after another on one bank. Each throws std::runtime_error unless its step is reached and,
// with nothing but flextx's own recovery, no branch stays prepared, the next transaction commits on the same
// rows, and the log ends up empty. Behind a pooler, it also throws if a bystander is harmed.
class Trials {
 public:
  // With keys, PostgreSQL is behind a pooler.
  explicit Trials(const Protocols& protocols = {}, std::optional<PgBouncer::Keys> keys = {});
  ~Trials();

  // The steps of a run in which nothing fails.
  std::vector<Step> discover(const Scenario& scenario);
  Aftermath run(const Scenario& scenario, const Victim& victim, const Step& step);

 private:
  class Run;

  void kill_application(const Scenario& scenario, const Step& step);
  void leave_work_for_recovery(const Scenario& scenario);
  std::vector<Engine> holders(const Scenario& scenario, std::int64_t transfer);

  Bank bank_;
  std::unique_ptr<CrowdedPooler> pooler_;
  std::int64_t transfer_ = 0;
};

}  // namespace flextx::test
