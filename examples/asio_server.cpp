// Serves transfers from one thread, with a Boost.Asio coroutine for each client. Transfers that arrive
// together share a commit.
//
// Usage: asio_server FROM TO
// FROM and TO are resources of flextx.toml, each with a table accounts (id, balance). The server prints its
// port on loopback. A client sends lines of "ACCOUNT AMOUNT", and gets a line in answer to each.
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/read_until.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <boost/asio/write.hpp>
#include <flextx/core.hpp>
#include <iostream>
#include <sstream>

namespace {

namespace asio = boost::asio;
using asio::ip::tcp;
using Results = std::vector<flextx::Result>;

// The handler of commit_async runs on one of flextx's threads, so it passes the outcome to the coroutine's
// own.
asio::awaitable<Results> commit(flextx::Manager& manager, flextx::Batch batch) {
  const auto start = [&manager](auto resume, flextx::Batch own) {
    const auto executor =
        asio::prefer(asio::get_associated_executor(resume), asio::execution::outstanding_work.tracked);
    const auto shared = std::make_shared<decltype(resume)>(std::move(resume));
    manager.commit_async(
        std::move(own), {.combine = true}, [executor, shared](std::exception_ptr error, Results results) {
          asio::post(executor,
                     [error = std::move(error), results = std::move(results),
                      resume = std::move(*shared)]() mutable { resume(error, std::move(results)); });
        });
  };
  return asio::async_initiate<const asio::use_awaitable_t<>&, void(std::exception_ptr, Results)>(
      start, asio::use_awaitable, std::move(batch));
}

class Server {
 public:
  Server(std::string from, std::string to) : from_(std::move(from)), to_(std::move(to)) {}

  void run() {
    asio::co_spawn(context_, listen(),
                   [](const std::exception_ptr& error) { std::rethrow_exception(error); });
    context_.run();
  }

 private:
  asio::awaitable<void> listen() {
    tcp::acceptor acceptor(context_, tcp::endpoint(asio::ip::address_v4::loopback(), 0));
    std::cout << acceptor.local_endpoint().port() << '\n' << std::flush;
    for (;;)
      asio::co_spawn(context_, serve(co_await acceptor.async_accept(asio::use_awaitable)), asio::detached);
  }

  asio::awaitable<void> serve(tcp::socket client) {
    constexpr std::size_t longest_line = 100;
    for (std::string input;;) {
      const std::size_t length = co_await asio::async_read_until(
          client, asio::dynamic_buffer(input, longest_line), '\n', asio::use_awaitable);
      const std::string reply = co_await answer(input.substr(0, length));
      input.erase(0, length);
      co_await asio::async_write(client, asio::buffer(reply), asio::use_awaitable);
    }
  }

  asio::awaitable<std::string> answer(std::string request) {
    std::int64_t account = 0;
    std::int64_t amount = 0;
    if (!(std::istringstream(request) >> account >> amount) || amount <= 0)
      co_return "send an account and an amount\n";
    try {
      co_await commit(manager_, transfer(account, amount));
      co_return "done\n";
    } catch (const flextx::BatchError& error) {
      co_return error.sqlstate() == "21000" ? "no such account, or too little money\n" : "failed\n";
    } catch (const flextx::RolledBack& error) {
      co_return error.is_retryable() ? "busy, try again\n" : "failed\n";
    } catch (const flextx::OutcomeUnknown&) {
      co_return "unknown\n";
    }
  }

  flextx::Batch transfer(std::int64_t account, std::int64_t amount) const {
    const flextx::Parameters values{{"id", account}, {"n", amount}};
    flextx::Batch batch;
    batch.add(from_, "UPDATE accounts SET balance = balance - :n WHERE id = :id AND balance >= :n", values)
        .expect_rows(1);
    batch.add(to_, "UPDATE accounts SET balance = balance + :n WHERE id = :id", values).expect_rows(1);
    return batch;
  }

  const std::string from_;
  const std::string to_;
  asio::io_context context_;
  // An event loop must not wait for room in the queue. The manager's end waits for handlers, which use the
  // context.
  flextx::Manager manager_{flextx::Configuration::from_file("flextx.toml").set("batches.wait", "0s")};
};

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 3) {
    std::cerr << "Usage: asio_server FROM TO\n";
    return 2;
  }
  Server(argv[1], argv[2]).run();
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
