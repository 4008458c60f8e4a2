#pragma once

#include <flextx/flextx.hpp>
#include <map>

namespace flextx::test {

// Notes what it is told, and does what the test says first.
struct Witness : ots::SubtransactionAwareResource, ots::Synchronization {
  ots::Vote prepare() override { return hear("prepare"), vote; }
  void commit() override { hear("commit"); }
  void rollback() override { hear("rollback"); }
  void forget() override { hear("forget"); }
  void commit_subtransaction(const ots::Coordinator& parent) override {
    hear("into " + parent.get_transaction_name());
  }
  void rollback_subtransaction() override { hear("undo"); }
  void before_completion() override { hear("before"); }
  void after_completion(ots::Status status) override {
    hear(status == ots::Status::committed ? "after commit" : "after rollback");
  }

  void hear(const std::string& call) {
    heard += (heard.empty() ? "" : ", ") + call;
    if (const auto act = acts.extract(call)) act.mapped()();
  }

  ots::Vote vote = ots::Vote::commit;
  std::map<std::string, std::function<void()>> acts;  // each is done once
  std::string heard;
};

// A kind of resource, for as long as this lives.
struct OwnKind {
  explicit OwnKind(ots::ResourceFactory factory = [] { return ots::ResourceFactory::result_type(); }) {
    ots::register_factory("own", std::move(factory));
  }
  ~OwnKind() { ots::register_factory("own", nullptr); }
};

inline ots::Coordinator current() { return ots::Current::get_control().value().get_coordinator(); }

inline std::shared_ptr<Witness> enlist_witness() {
  auto witness = std::make_shared<Witness>();
  current().register_resource("own", witness);
  return witness;
}

}  // namespace flextx::test
