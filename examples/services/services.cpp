// Two services, each with its own database and log, that commit a transfer as one. run.sh starts them.
// Usage: services bank PORT | services shop PORT AMOUNT
#include <boost/asio/ip/tcp.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http.hpp>
#include <flextx/flextx.hpp>
#include <iostream>

namespace http = boost::beast::http;
using boost::asio::ip::tcp;

namespace {

constexpr const char* header = "Flextx-Token";
constexpr const char* add = "UPDATE account SET balance = balance + :amount";

void run_bank(boost::asio::io_context& io, const tcp::endpoint& address) {
  flextx::Manager manager("bank.toml");
  for (tcp::acceptor acceptor(io, address); std::cout << "listening" << '\n' << std::flush;) {
    tcp::socket socket = acceptor.accept();
    http::response<http::string_body> response;
    try {
      boost::beast::flat_buffer buffer;
      http::request<http::string_body> request;
      http::read(socket, buffer, request);

      flextx::Transaction tx = manager.join(request[header]);
      tx.execute("ledger", add, {{"amount", std::stol(request.body())}});
      response.set(header, tx.reply());
    } catch (const std::exception& error) {  // The work has rolled back, and the reply has no token.
      response.result(http::status::conflict);
      response.body() = error.what();
    }
    response.prepare_payload();
    boost::system::error_code lost;  // then the caller rolls back
    http::write(socket, response, lost);
  }
}

void run_shop(boost::asio::io_context& io, const tcp::endpoint& bank, long amount) {
  flextx::Manager manager("shop.toml");
  flextx::Transaction tx = manager.begin(std::chrono::seconds(10));
  tx.execute("till", add, {{"amount", -amount}});

  http::request<http::string_body> request(http::verb::post, "/deposit", 11, std::to_string(amount));
  request.set(header, tx.call("bank", flextx::Call::last));
  request.prepare_payload();
  tcp::socket socket(io);
  socket.connect(bank);
  http::write(socket, request);
  boost::beast::flat_buffer buffer;
  http::response<http::string_body> response;
  http::read(socket, buffer, response);
  if (response.result() != http::status::ok) std::cout << "the bank says: " << response.body() << '\n';
  tx.end_call("bank", response[header]);

  tx.commit();
  std::cout << "committed\n";
}

}  // namespace

int main(int argc, char** argv) try {
  const std::vector<std::string> arguments(argv, argv + argc);
  boost::asio::io_context io;
  const tcp::endpoint bank(boost::asio::ip::address_v4::loopback(),
                           static_cast<std::uint16_t>(std::stoi(arguments.at(2))));
  arguments[1] == "bank" ? run_bank(io, bank) : run_shop(io, bank, std::stol(arguments.at(3)));
} catch (const std::exception& error) {
  std::cout << "failed: " << error.what() << '\n';
  return 1;
}
