const orDash = (format) => (value) => (value == null ? "–" : format(value));
const digits = (value, count) =>
  value.toLocaleString("en", { minimumFractionDigits: count, maximumFractionDigits: count });

export const count = orDash((value) => digits(value, 0));
export const decimal = orDash((value) => digits(value, 1));
export const ms = orDash((value) => `${digits(value, value > 0 && value < 10 ? 1 : 0)} ms`);
export const percent = orDash((share) => `${digits(100 * share, share > 0.99 && share < 1 ? 1 : 0)}%`);
export const dollars = orDash((value) => `$${digits(value, value < 100 ? 2 : 0)}`);
export const copies = orDash((value) => `${digits(value, 1)}×`);

export const bytes = orDash((value) => {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(value, 1)) / 3));
  return `${digits(value / 1000 ** power, power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
});

export const clock = (unixS) => new Date(1000 * unixS).toLocaleTimeString("en-GB");

export function moment(unixS) {
  const date = new Date(1000 * unixS);
  const isToday = date.toDateString() === new Date().toDateString();
  return isToday ? clock(unixS) : date.toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
}

export const shortened = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);
