// For programs that use libpqxx, from version 7.7.1 on. flextx itself does not depend on it.
#pragma once

#include <flextx/core.hpp>
#include <memory>
#include <pqxx/pqxx>
#include <string>
#include <string_view>

namespace flextx {

// Owns a pqxx::connection, and knows its libpq handle, which libpqxx otherwise gives away only for good.
class PqxxConnection {
 public:
  explicit PqxxConnection(const std::string& options = "")
      : handle_(static_cast<detail::PGconn*>(pqxx::connection(options).release_raw_connection())),
        connection_(pqxx::connection::seize_raw_connection(handle_)) {}

  pqxx::connection& operator*() { return connection_; }
  pqxx::connection* operator->() { return &connection_; }
  // Null once it has been closed.
  detail::PGconn* handle() const { return connection_.sock() >= 0 ? handle_ : nullptr; }

 private:
  detail::PGconn* handle_;
  pqxx::connection connection_;
};

// Stands in for pqxx::work within a flextx transaction, and ends with that at the latest. Its commit() only
// agrees to the commit of the whole. If it is aborted, or destroyed without either commit, the flextx
// transaction can only roll back.
class PqxxWork final : public pqxx::dbtransaction {
 public:
  // Throws what Transaction::enlist() throws.
  PqxxWork(Transaction& transaction, std::string_view resource, PqxxConnection& connection)
      : pqxx::dbtransaction(*connection), coordinator_(transaction.coordinator()) {
    if (connection.handle() == nullptr)
      throw Error(std::string(resource) +
                  ": the connection is closed, as it is after a timeout or a deadlock between databases; "
                  "connect again");
    transaction.enlist(resource, connection.handle());
    const bool is_nested = coordinator_.get_transaction_name() != transaction.id();
    is_nested ? coordinator_.register_subtran_aware(ending_) : coordinator_.register_synchronization(ending_);

    register_transaction();
    ending_->open_work = this;
  }
  PqxxWork(const PqxxWork&) = delete;
  PqxxWork& operator=(const PqxxWork&) = delete;
  ~PqxxWork() override {
    close();
    ending_->open_work = nullptr;
  }

 private:
  // A statement after the transaction's end would commit by itself, or with the parent.
  struct Ending final : ots::Synchronization, ots::SubtransactionAwareResource {
    void before_completion() override {
      if (open_work != nullptr) open_work->commit();
    }
    void after_completion(ots::Status /*status*/) override {
      if (open_work != nullptr) std::exchange(open_work, nullptr)->abort();
    }

    void commit_subtransaction(const ots::Coordinator& /*parent*/) override { before_completion(); }
    void rollback_subtransaction() override { after_completion(ots::Status::rolled_back); }

    // It is never registered as a resource, so these are not called.
    ots::Vote prepare() override { return ots::Vote::read_only; }
    void commit() override {}
    void rollback() override {}

    PqxxWork* open_work = nullptr;
  };

#if PQXX_VERSION_MAJOR >= 8
  void do_commit(pqxx::sl /*caller*/) override { ending_->open_work = nullptr; }
  void do_abort(pqxx::sl /*caller*/) override { forbid_commit(); }
#else
  void do_commit() override { ending_->open_work = nullptr; }
  void do_abort() override { forbid_commit(); }
#endif

  void forbid_commit() {
    if (std::exchange(ending_->open_work, nullptr) != nullptr &&
        coordinator_.get_status() == ots::Status::active)
      coordinator_.rollback_only("a flextx::PqxxWork was aborted, or destroyed without commit()");
  }

  ots::Coordinator coordinator_;
  std::shared_ptr<Ending> ending_ = std::make_shared<Ending>();
};

}  // namespace flextx
