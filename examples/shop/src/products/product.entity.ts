import { Exclude, Expose, Transform, Type } from 'class-transformer';
import { Decimal } from 'decimal.js';
import { Column, Entity, ManyToOne, OneToMany, PrimaryGeneratedColumn, UpdateDateColumn } from 'typeorm';
import { Category } from './category.entity.js';
import { Review } from './review.entity.js';

const MONEY = {
  precision: 10,
  scale: 2,
  transformer: { from: (text: string) => new Decimal(text), to: (amount?: Decimal) => amount?.toFixed(2) },
};

@Entity()
export class Product {
  @PrimaryGeneratedColumn()
  id: number;

  @Column()
  tenant: string;

  @Column()
  name: string;

  @Type(() => String)
  @Transform(({ obj }) => obj.price.toFixed(2))
  @Column('decimal', MONEY)
  price: Decimal;

  /** What the shop pays its supplier, which no customer may see. */
  @Exclude()
  @Column('decimal', MONEY)
  cost: Decimal;

  @UpdateDateColumn({ type: 'timestamptz' })
  updatedAt: Date;

  @ManyToOne(() => Category)
  category: Category;

  @OneToMany(() => Review, 'product', { cascade: true })
  reviews: Review[];

  /** This works on a hit only because the product is still a `Product`, and its price still a `Decimal`. */
  @Expose()
  get priceWithTax(): string {
    return this.price.times('1.2').toFixed(2);
  }
}
