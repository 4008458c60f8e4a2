// An adapter for a resource that is no SQL database: a queue of messages, kept as files in a directory. It is
// the example that docs/architecture.md follows. It syncs nothing, so it survives only a crash of the
// process.
#pragma once

#include <boost/algorithm/hex.hpp>
#include <filesystem>
#include <fstream>
#include <mutex>

#include "rm_adapters/common/entry_points.hpp"

namespace flextx::test {

// A branch reserves the queue's tail from its start until it is prepared or ends.
class QueueSession final : public rm::Session, private xa::Cancel {
 public:
  // For the tests, which crash there.
  static inline std::function<void(std::string_view call)> before = [](std::string_view) {};

  explicit QueueSession(std::filesystem::path directory) : directory_(std::move(directory)) {}

  // The application's side, through native().
  void send(const std::string& message) { unsent_ += message + "\n"; }

  xa::Capabilities capabilities() override { return {.cancel = this}; }
  void* native() override { return this; }

  void connect() override { std::filesystem::create_directories(directory_); }
  void disconnect() noexcept override { release_tail(); }

  rm::Answer begin(const xa::Xid& xid) override {
    const std::lock_guard lock(mutex_);
    has_tail_ = std::filesystem::create_directory(directory_ / "tail");
    if (!has_tail_) throw xa::Failure(xa::Code::rb_transient, "another branch has the queue's tail");
    xid_ = xid;
    unsent_.clear();
    return rm::answered();
  }

  void end() override {
    const std::lock_guard lock(mutex_);
    if (!has_tail_) throw xa::Failure(xa::Code::rb_timeout, "the branch was cancelled");
  }

  rm::Answer prepare() override {
    before("prepare");
    return store(".prepared");
  }
  rm::Answer commit_one_phase() override { return store(".messages"); }

  rm::Answer rollback_unprepared() override {
    release_tail();
    return rm::answered();
  }

  rm::Answer finish_prepared(const xa::Xid& xid, rm::Ending ending) override {
    before("finish");
    const std::filesystem::path prepared = file_of(xid, ".prepared");
    if (!std::filesystem::exists(prepared))
      throw xa::Failure(xa::Code::unknown_xid, "there is no such branch");
    if (ending == rm::Ending::commit) std::filesystem::rename(prepared, file_of(xid, ".messages"));
    std::filesystem::remove(prepared);
    return rm::answered();
  }

  std::vector<xa::Xid> scan() override {
    std::vector<xa::Xid> prepared;
    for (const auto& file : std::filesystem::directory_iterator(directory_)) {
      if (file.path().extension() != ".prepared") continue;
      const std::filesystem::path name = file.path().stem();
      prepared.emplace_back(0, boost::algorithm::unhex(name.stem().string()),
                            name.extension().string().substr(1));
    }
    return prepared;
  }

 private:
  std::function<void()> interrupt() override {
    release_tail();
    return nullptr;
  }

  std::filesystem::path file_of(const xa::Xid& xid, const char* kind) const {
    return directory_ /
           (boost::algorithm::hex(std::string(xid.gtrid())) + "." + std::string(xid.bqual()) + kind);
  }

  rm::Answer store(const char* kind) {
    std::ofstream(file_of(xid_, kind)) << unsent_;
    release_tail();
    return rm::answered();
  }

  void release_tail() noexcept {
    const std::lock_guard lock(mutex_);
    std::error_code ignored;
    if (std::exchange(has_tail_, false)) std::filesystem::remove(directory_ / "tail", ignored);
  }

  const std::filesystem::path directory_;
  xa::Xid xid_;
  std::string unsent_;
  std::mutex mutex_;  // against interrupt()
  bool has_tail_ = false;
};

inline std::unique_ptr<rm::Session> make_queue_session(const std::string& url, const xa::Limits& /*limits*/) {
  return std::make_unique<QueueSession>(url);
}

inline void ignore_notice(const rm::Notice& /*notice*/) {}

inline constexpr rm::Adapter queue_adapter{
    .name = "test queue", .flags = TMNOMIGRATE, .make_session = make_queue_session};
inline constexpr xa_switch_t queue_switch = rm::make_switch<queue_adapter, ignore_notice>();

}  // namespace flextx::test
