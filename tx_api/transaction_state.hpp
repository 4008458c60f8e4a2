#pragma once

#include <flextx/flextx.hpp>
#include <map>
#include <thread>

#include "base/process.hpp"
#include "tm/runtime/engine.hpp"
#include "tm/runtime/transaction.hpp"
#include "tx_api/handles.hpp"
#include "tx_api/hidden.hpp"

namespace flextx {

class FLEXTX_HIDDEN Transaction::State {
 public:
  State(std::shared_ptr<tm::Engine> engine, base::Duration timeout)
      : engine_(std::move(engine)), transaction_(engine_->coordinator(), timeout) {}

  bool inherited() const { return birthplace_.inherited(); }

  tm::Link& enlist(std::string_view name, const xa_switch_t* kind = nullptr) {
    tm::Resource& resource = api::find_resource(engine_->coordinator(), name, kind);
    if (const auto found = links_.find(&resource); found != links_.end()) return *found->second;
    const std::shared_ptr<tm::Link> link = resource.borrow(tm::Resource::Pool::application);
    if (link->extension() == nullptr) tie_to_thread();
    try {
      transaction_.enlist({&link, 1});
    } catch (const xa::Failure& failure) {
      fail(failure.what());
    }
    return *links_.emplace(&resource, link).first->second;
  }

  tm::Link& built_in(std::string_view name, const xa_switch_t* kind = nullptr) {
    tm::Link& link = enlist(name, kind);
    if (link.extension() == nullptr)
      throw Error(link.name() + ": it has a foreign switch; enlist it and use its own API");
    return link;
  }

  void* native(std::string_view name, const xa_switch_t& kind) {
    return built_in(name, &kind).extension()->native();
  }

  Result execute(std::string_view name, std::string_view sql, const Parameters& parameters) {
    if (const std::string veto = transaction_.veto(); !veto.empty())
      throw StatementError("the transaction can only roll back: " + veto);
    try {
      return transaction_.execute(built_in(name), sql, parameters);
    } catch (const xa::Failure& failure) {
      const std::string message = std::string(name) + ": " + failure.what();
      if (failure.code() == xa::Code::invalid) throw Error(message);
      fail(message);
    }
  }

  void require_own_thread() const {
    if (thread_ && *thread_ != std::this_thread::get_id()) {
      throw Error("a transaction with a foreign switch must stay on the thread that enlisted it");
    }
  }

  tm::Transaction& transaction() { return transaction_; }

 private:
  // PostgreSQL would doom the transaction by itself. The other engines are made to behave the same.
  [[noreturn]] void fail(const std::string& reason) {
    transaction_.set_rollback_only(reason);
    throw StatementError(transaction_.veto());
  }

  void tie_to_thread() {
    require_own_thread();
    thread_ = std::this_thread::get_id();
  }

  base::Birthplace birthplace_;
  std::optional<std::thread::id> thread_;
  std::shared_ptr<tm::Engine> engine_;
  std::map<const tm::Resource*, std::shared_ptr<tm::Link>> links_;
  tm::Transaction transaction_;
};

}  // namespace flextx
