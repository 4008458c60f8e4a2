// Takes 10 from an account in PostgreSQL through Qt SQL, and gives it to one in another database.
// The argument is the connection string of the resource "checking".
#include <flextx/postgres.h>

#include <QCoreApplication>
#include <QSqlDatabase>
#include <QSqlDriver>
#include <QSqlError>
#include <QSqlQuery>
#include <QVariant>
#include <iostream>

int main(int argc, char** argv) try {
  const QCoreApplication application(argc, argv);
  flextx::Manager manager;
  QSqlDatabase database = QSqlDatabase::addDatabase("QPSQL");
  database.setConnectOptions(argc > 1 ? argv[1] : "");
  if (!database.open()) throw std::runtime_error(database.lastError().text().toStdString());
  const QVariant handle = database.driver()->handle();

  // This takes the place of QSqlDatabase::transaction().
  flextx::Transaction tx = manager.begin();
  tx.enlist("checking", *static_cast<PGconn* const*>(handle.constData()));
  QSqlQuery withdrawal(database);
  withdrawal.prepare("UPDATE accounts SET balance = balance - :amount WHERE id = 1");
  withdrawal.bindValue(":amount", 10);
  if (!withdrawal.exec()) throw std::runtime_error(withdrawal.lastError().text().toStdString());
  tx.execute("savings", "UPDATE accounts SET balance = balance + 10 WHERE id = 1");
  tx.commit();
  std::cout << "committed\n";
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
