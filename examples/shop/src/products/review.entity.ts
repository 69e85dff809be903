import { Exclude } from 'class-transformer';
import { Column, Entity, ManyToOne, PrimaryGeneratedColumn, type Relation } from 'typeorm';
import type { Product } from './product.entity.js';

@Entity()
export class Review {
  @PrimaryGeneratedColumn()
  id: number;

  @Column()
  stars: number;

  @Exclude()
  @Column()
  authorEmail: string;

  @ManyToOne('Product', 'reviews')
  product: Relation<Product>;
}
