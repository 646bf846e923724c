// A Sequelize application.

import { DataTypes, Sequelize } from "sequelize";
import { serve } from "./cases.js";

const { PGUSER, PGHOST, PGPORT, PGDATABASE } = process.env;
// Its log would mix with the results on standard output.
const sequelize = new Sequelize(`postgres://${PGUSER}@${PGHOST}:${PGPORT}/${PGDATABASE}`, { logging: false });

const { DATE, DECIMAL, INTEGER, TEXT } = DataTypes;
const key = () => ({ type: INTEGER, primaryKey: true });
const model = (name, tableName, columns) => sequelize.define(name, columns, { tableName, timestamps: false });

const Customer = model("customer", "customer", { id: key(), name: TEXT, credit: INTEGER });
const Product = model("product", "product", { id: key(), price: DECIMAL });
const Order = model("order", "orders", { id: key(), placed: DATE });
const Line = model("line", "line", { order_id: key(), n: key(), quantity: INTEGER });
Customer.hasMany(Order, { foreignKey: "customer_id" });
Order.hasMany(Line, { foreignKey: "order_id" });
Line.belongsTo(Product, { foreignKey: "product_id" });

const lookup = (customer) => Customer.findByPk(customer);

await serve({
  lookup,
  join: (customer) =>
    Customer.findAll({
      where: { id: customer },
      include: { model: Order, include: { model: Line, include: Product } },
      order: [[Order, "id"], [Order, Line, "n"]],
      limit: 5,
    }),
  prefetch: (customer) =>
    Customer.findAll({
      where: { id: [customer, customer + 1] },
      include: { model: Order, separate: true, order: ["id"] },
      order: ["id"],
    }),
  transaction: (customer) =>
    sequelize.transaction((transaction) => Order.count({ where: { customer_id: customer }, transaction })),
  async write(credit) {
    await sequelize.transaction((transaction) => Customer.update({ credit }, { where: { id: 2 }, transaction }));
    return lookup(2);
  },
});
await sequelize.close();
