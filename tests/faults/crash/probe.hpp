// Names the steps of the protocol as they happen, by standing between the coordinator and its switches and
// files, and strikes at one of them.
#pragma once

#include <functional>
#include <map>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include "base/file_system.hpp"
#include "tm/engine/settings.hpp"

namespace flextx::test {

// Such as "before mysql prepare", "amid mysql prepare" (sent, its reply unread) or "after log sync".
using Step = std::string;

// One at a time in a process, since a switch has no room for a context. It must outlive the engine.
class Probe {
 public:
  // With no target it only records.
  explicit Probe(Step target = {}, std::function<void()> strike = {});
  ~Probe();
  Probe(const Probe&) = delete;
  Probe& operator=(const Probe&) = delete;

  static void wrap(std::vector<tm::ResourceSettings>& resources);
  static base::FileSystem& files();

  // From now on calls about a branch are steps, whichever thread makes them. Scans and file operations also
  // happen in the background at no fixed time, so they count only on this thread and until look_away().
  void watch();
  void look_away();
  // For plans, which have many branches and threads: each repeat of a call or of a file operation is a step.
  void watch_everything();
  void disarm();

  // Other threads wait at their next step until a strike is over.
  void reach(const Step& step);
  void reach_if_watched(const Step& step, bool may_repeat);

  // In the order in which they were first reached.
  std::vector<Step> steps() const;
  bool has_struck() const;

 private:
  void note(const Step& step, bool may_repeat);

  const Step target_;
  const std::function<void()> strike_;

  mutable std::mutex mutex_;
  bool armed_ = false;
  bool counts_everything_ = false;
  std::thread::id watched_;
  std::map<Step, int> repeats_;
  std::vector<Step> steps_;
};

}  // namespace flextx::test
