// A program that must compile against the types generated from openapi/openapi.json. It is never run.
import createClient from "openapi-fetch";
import type { components, paths } from "./generated";

type Schemas = components["schemas"];

const service = createClient<paths>({ baseUrl: "/" });
const model: Schemas["BlackScholes"] = { type: "black_scholes", spot: 36, rate: 0.06, volatility: 0.2 };
const product: Schemas["Vanilla"] = { type: "vanilla", option: "put", strike: 40, maturity: "1Y", exercise: "american" };

export async function priced(): Promise<[number, string] | string> {
  const reply = await service.POST("/price", { body: { model, product, seed: null } });
  if (reply.error) return reply.error.errors?.[0].field ?? reply.error.detail;
  const job = reply.data;
  if (job.status === "succeeded") return [job.result.price.value, job.result.technique.type];
  await service.DELETE("/jobs/{id}", { params: { path: { id: job.id } } });
  // @ts-expect-error: a job that has not succeeded may have no result
  return job.result.sampler;
}

export async function compared(): Promise<number | undefined> {
  const { data } = await service.POST("/compare", { body: { model, product, policies: ["mesh", "longstaff_schwartz"] } });
  return data?.status === "succeeded" ? data.result.difference.std_error : undefined;
}

export const book: Schemas["PortfolioRequest"] = { model, positions: [{ product }], scenarios: [{ spot: -0.1 }] };

export async function onAMarket(): Promise<number | undefined> {
  const params = { path: { name: "eod" } };
  await service.PUT("/markets/{name}", { params, body: { rate: 0.03, assets: { SPX: { spot: 36, volatility: 0.2 } } } });
  await service.PATCH("/markets/{name}", { params, body: { assets: { SPX: { spot: 37 } } } });
  const { data } = await service.POST("/price", { body: { market: "eod", model: { volatility: 0.25 }, product } });
  return data?.status === "succeeded" ? data.result.market?.version : undefined;
}

export async function calibrated(): Promise<number | undefined> {
  const { data } = await service.POST("/calibrate", { body: { market: "eod", model: { type: "heston" } } });
  return data?.status === "succeeded" ? data.result.rms_error : undefined;
}

export const named: Schemas["PortfolioOnAMarket"] = {
  market: "eod",
  positions: [{ product, assets: ["SPX"] }],
  scenarios: [{ spot: { SPX: -0.1 } }],
};

// @ts-expect-error: an asset's spot is required
export const spotless: Schemas["Market"] = { rate: 0.03, assets: { SPX: { volatility: 0.2 } } };

// @ts-expect-error: a strike is required
export const incomplete: Schemas["Vanilla"] = { type: "vanilla", option: "put", maturity: 1 };
