#include "tests/conformance/stage.hpp"

#include <flextx/flextx.h>

#include <algorithm>
#include <atomic>

#include "tm/log/directory_log.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

constexpr const char* manager_name = "conformance";

std::atomic<Stage*> current = nullptr;

bool is_heuristic(int result) { return result >= XA_HEURMIX && result <= XA_HEURHAZ; }
bool is_rollback(int result) { return result >= XA_RBBASE && result <= XA_RBEND; }

std::string name_call(const std::string& entry, long flags) {
  if (entry == "end" && flags == TMSUCCESS) return "end";
  if (entry == "end" && flags == TMFAIL) return "fail";
  if (entry == "commit" && flags == TMONEPHASE) return "one-phase";
  return entry != "end" && flags == TMNOFLAGS ? entry : entry + " with flags " + std::to_string(flags);
}

// Where XA leaves it open whether a branch is still there, it is.
void apply(std::map<xa::Xid, int>& listed, const std::string& call, const xa::Xid& xid, int result) {
  if (call == "prepare") {
    if (!is_rollback(result) && result != XA_RDONLY && result != XAER_NOTA) listed[xid] = XA_OK;
  } else if (call == "forget") {
    if (result == XA_OK || result == XAER_NOTA) listed.erase(xid);
  } else if (call == "commit" || call == "one-phase" || call == "rollback") {
    if (is_heuristic(result)) listed[xid] = result;
    if (result == XA_OK || is_rollback(result) || result == XAER_NOTA || result == XAER_RMERR)
      listed.erase(xid);
  }
}

int usual_result(const std::map<xa::Xid, int>& listed, const std::string& call, const xa::Xid& xid) {
  const auto found = listed.find(xid);
  if (found == listed.end()) return call == "commit" || call == "forget" ? XAER_NOTA : XA_OK;
  if (call == "forget") return is_heuristic(found->second) ? XA_OK : XAER_PROTO;
  return call == "commit" || call == "rollback" ? found->second : XAER_PROTO;
}

}  // namespace

Stage::Stage(const std::vector<long>& kinds, const std::string& delivery) {
  std::string text = std::string("name = \"") + manager_name + "\"\n[log]\ndirectory = \"log\"\n";
  text += "[timeouts]\ndelivery = \"" + delivery + "\"\n";
  for (const long kind : kinds) {
    const std::string own = name(resources_.size());
    text.append("[resources.").append(own).append("]\nlibrary = \"" FLEXTX_SCRIPTED_LIBRARY "\"\n");
    text.append("switch = \"scripted_switch_" + std::to_string(kind) + "\"\nopen = \"" + own + "\"\n");
    resources_.push_back({kind});
  }
  scratch_.write("flextx.toml", text);
  current = this;
  const auto keep = [](const flextx_diagnostic* told, void*) {
    const std::lock_guard lock(current.load()->mutex_);
    current.load()->diagnostics_.append(told->message).append("\n");
  };
  flextx_set_diagnostics(keep, nullptr);
}

Stage::~Stage() {
  heal();
  tx_set_transaction_control(TX_UNCHAINED);
  tx_rollback();
  tx_close();
  flextx_set_diagnostics(nullptr, nullptr);
  current = nullptr;
}

int Stage::rmid(std::size_t resource) const {
  const std::lock_guard lock(mutex_);
  return resources_[resource].rmid;
}

void Stage::answer_once(std::size_t resource, const std::string& call, int result) {
  const std::lock_guard lock(mutex_);
  resources_[resource].script[call] = {result, false};
}

void Stage::answer_always(std::size_t resource, const std::string& call, int result) {
  const std::lock_guard lock(mutex_);
  resources_[resource].script[call] = {result, true};
}

void Stage::heal() {
  const std::lock_guard lock(mutex_);
  for (Resource& resource : resources_) resource.script.clear();
}

void Stage::plant(std::size_t resource, const xa::Xid& xid) {
  const std::lock_guard lock(mutex_);
  resources_[resource].listed[xid] = XA_OK;
}

void Stage::begin() {
  if (tx_begin() != TX_OK) throw std::runtime_error(flextx_last_error());
  for (std::size_t i = 0; i < size(); ++i) {
    XID xid;
    if ((resources_[i].flags & TMREGISTER) != 0 && ax_reg(rmid(i), &xid, TMNOFLAGS) != TM_OK)
      throw std::runtime_error("ax_reg failed");
  }
  clear_calls();
}

void Stage::clear_calls() {
  const std::lock_guard lock(mutex_);
  events_.clear();
}

std::string Stage::calls(std::size_t resource) const {
  const std::lock_guard lock(mutex_);
  std::string all;
  for (const Event& event : events_) {
    if (event.resource == resource && !event.call.starts_with("send "))
      all += (all.empty() ? "" : " ") + event.call;
  }
  return all;
}

Names Stage::journal() const {
  const std::lock_guard lock(mutex_);
  Names all;
  for (const Event& event : events_) all.push_back(name(event.resource) + ": " + event.call);
  return all;
}

xa::Xid Stage::last_xid(std::size_t resource) const {
  const std::lock_guard lock(mutex_);
  return resources_[resource].last_xid;
}

std::size_t Stage::listed() const {
  const std::lock_guard lock(mutex_);
  std::size_t count = 0;
  for (const Resource& resource : resources_) count += resource.listed.size();
  return count;
}

std::size_t Stage::opened() const {
  const std::lock_guard lock(mutex_);
  std::size_t count = 0;
  for (const Resource& resource : resources_) count += resource.open_in.size();
  return count;
}

Names Stage::heuristics() const {
  static const Names outcomes{"committed", "rolled back", "mixed", "hazard"};
  Names all;
  tm::DirectoryLog log(base::system_files(), base::system_clock(), {log_directory(), manager_name});
  for (const tm::Heuristic& found : log.heuristics())
    all.push_back(found.resource + " " + outcomes.at(static_cast<std::size_t>(found.outcome) - 1));
  std::ranges::sort(all);
  return all;
}

std::size_t Stage::decisions() const { return count_decisions(scratch_ / "flextx.toml"); }

std::string Stage::diagnostics() const {
  const std::lock_guard lock(mutex_);
  return diagnostics_;
}

std::size_t Stage::index_of(int rmid) const {
  return static_cast<std::size_t>(std::ranges::find(resources_, rmid, &Resource::rmid) - resources_.begin());
}

std::optional<int> Stage::scripted(std::size_t resource, const std::string& call) {
  auto& script = resources_.at(resource).script;
  const auto found = script.find(call);
  if (found == script.end()) return std::nullopt;
  const Answer answer = found->second;
  if (!answer.repeats) script.erase(found);
  return answer.result;
}

void Stage::note(std::size_t resource, const std::string& call) {
  if (std::this_thread::get_id() != test_thread_) return;
  const auto is_own = [&](const std::string& entry) { return entry.starts_with(name(resource)); };
  const bool logged = call == "forget" && std::ranges::any_of(heuristics(), is_own);
  events_.push_back({resource, logged ? "(logged) forget" : call});
}

int Stage::perform(std::size_t index, const std::string& call, const XID* xid) {
  Resource& resource = resources_.at(index);
  const std::thread::id thread = std::this_thread::get_id();
  note(index, call);
  if (xid == nullptr) {
    const int result = scripted(index, call).value_or(XA_OK);
    if (call == "close") resource.open_in.erase(thread);
    if (call == "open" && result == XA_OK) resource.open_in.insert(thread);
    return result;
  }
  if (!resource.open_in.contains(thread)) return XAER_PROTO;
  resource.last_xid = xa::Xid(*xid);
  const int result = scripted(index, call).value_or(usual_result(resource.listed, call, resource.last_xid));
  apply(resource.listed, call, resource.last_xid, result);
  if (result == XAER_RMFAIL) resource.open_in.erase(thread);
  return result;
}

int Stage::on_open(const std::string& info, int rmid) {
  if (hook_) hook_("open");
  const std::lock_guard lock(mutex_);
  const auto index = static_cast<std::size_t>(info.at(0) - 'a');
  resources_.at(index).rmid = rmid;
  return perform(index, "open", nullptr);
}

int Stage::on_call(std::string call, const XID* xid, int rmid, long flags) {
  call = name_call(call, flags & ~TMASYNC);
  if (hook_) hook_(call);
  const std::lock_guard lock(mutex_);
  const std::size_t index = index_of(rmid);
  Resource& resource = resources_.at(index);
  if (resource.sent.contains(std::this_thread::get_id())) throw std::logic_error("a call is under way");
  if ((flags & TMASYNC) == 0) return perform(index, call, xid);

  if ((resource.flags & TMUSEASYNC) == 0) throw std::logic_error("this switch takes no asynchronous calls");
  note(index, "send " + call);
  if (const auto refusal = scripted(index, "send " + call)) return *refusal;
  // The handles run through the values that are result codes too.
  resource.sent[std::this_thread::get_id()] = {call, xid, ++last_handle_};
  return last_handle_;
}

int Stage::on_complete(int handle, int& result, int rmid) {
  const std::lock_guard lock(mutex_);
  const std::size_t index = index_of(rmid);
  const auto sent = resources_.at(index).sent.extract(std::this_thread::get_id());
  if (sent.empty() || sent.mapped().handle != handle) throw std::logic_error("there is no such handle");
  // The call takes effect even if the wait for it fails.
  const int outcome = perform(index, sent.mapped().call, sent.mapped().xid);
  const int waited = scripted(index, "complete " + sent.mapped().call).value_or(XA_OK);
  if (waited == XA_OK) result = outcome;
  return waited;
}

int Stage::on_recover(XID* xids, long count, int rmid, long flags) {
  const std::lock_guard lock(mutex_);
  const std::size_t index = index_of(rmid);
  if (const auto result = scripted(index, "recover")) return *result;
  std::vector<xa::Xid>& scan = resources_[index].scans[std::this_thread::get_id()];
  if ((flags & TMSTARTRSCAN) != 0) {
    scan.clear();
    for (const auto& [xid, state] : resources_[index].listed) scan.push_back(xid);
  }
  int found = 0;
  for (; found < count && !scan.empty(); scan.pop_back()) xids[found++] = scan.back().raw();
  return found;
}

std::size_t count_decisions(const std::filesystem::path& configuration) {
  const tm::Settings settings = api::load_config(configuration);
  tm::DirectoryLog log(base::system_files(), base::system_clock(), {settings.log_directory, settings.name});
  std::size_t count = 0;
  for (const tm::Uuid& run : log.dead_incarnations()) count += log.read(run).size();
  return count;
}

// NOLINTBEGIN(bugprone-exception-escape): a broken rule of XA ends the test program.
extern "C" {
FLEXTX_API int scripted_open(const char* info, int rmid) noexcept {
  return current.load()->on_open(info, rmid);
}
FLEXTX_API int scripted_call(const char* name, const XID* xid, int rmid, long flags) noexcept {
  return current.load()->on_call(name, xid, rmid, flags);
}
FLEXTX_API int scripted_recover(XID* xids, long count, int rmid, long flags) noexcept {
  return current.load()->on_recover(xids, count, rmid, flags);
}
FLEXTX_API int scripted_complete(int* handle, int* result, int rmid, long /*flags*/) noexcept {
  return current.load()->on_complete(*handle, *result, rmid);
}
}
// NOLINTEND(bugprone-exception-escape)

}  // namespace flextx::test
